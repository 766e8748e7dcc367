// Printing, slow forms, a reviewer's keys and a job's progress. Every page works without this.
"use strict";

const POLL_MILLISECONDS = 1000;

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => window.print());
}

document.addEventListener("submit", ({ submitter }) => {
  if (!submitter?.dataset.busy || submitter.ariaBusy) return;
  const label = submitter.textContent;
  submitter.textContent = submitter.dataset.busy;
  submitter.ariaBusy = "true";
  // The Back button can bring this very page back.
  window.addEventListener("pageshow", () => {
    submitter.textContent = label;
    submitter.ariaBusy = null;
  });
});

for (const hint of document.querySelectorAll("[data-shortcuts]")) {
  const note = document.getElementById("field-note");
  const targets = Array.from(document.querySelectorAll("[aria-keyshortcuts]"));
  hint.hidden = false;
  document.addEventListener("keydown", (event) => {
    const key = event.key.toLowerCase();
    // A key that is held down must not answer one chart after another.
    if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.target === note) {
      if (key === "escape") note.blur();
    } else if (key === "t") {
      event.preventDefault();
      note.focus();
    } else targets.find((target) => target.ariaKeyShortcuts.toLowerCase() === key)?.click();
  });
}

async function followJob(panel) {
  const stage = panel.querySelector("[role=status]");
  const say = (text) => {
    if (stage.textContent !== text) stage.textContent = text;
  };
  try {
    const answer = await fetch(panel.dataset.progress);
    if (answer.status === 401) return window.location.reload();
    if (!answer.ok) throw new Error(answer.statusText);
    const job = await answer.json();
    if (job.status !== panel.dataset.status) return window.location.reload();
    panel.querySelector("progress").value = job.progress;
    say(job.stage ?? panel.dataset.stage);
  } catch {
    say("The service is not answering. Trying again…");
  }
  window.setTimeout(followJob, POLL_MILLISECONDS, panel);
}

for (const panel of document.querySelectorAll("[data-progress]")) {
  panel.dataset.stage = panel.querySelector("[role=status]").textContent;
  window.setTimeout(followJob, POLL_MILLISECONDS, panel);
}
