// Printing, busy buttons, keyboard shortcuts and job progress. Every page also works without this.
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
  // The Back button can restore this page from the browser's cache, so reset the button.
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
  const showStage = (text) => {
    if (stage.textContent !== text) stage.textContent = text;
  };
  try {
    const response = await fetch(panel.dataset.progress);
    if (response.status === 401) return window.location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const job = await response.json();
    if (job.status !== panel.dataset.status) return window.location.reload();
    panel.querySelector("progress").value = job.progress;
    showStage(job.stage ?? panel.dataset.stage);
  } catch {
    showStage("The service is not responding. Trying again…");
  }
  window.setTimeout(followJob, POLL_MILLISECONDS, panel);
}

for (const panel of document.querySelectorAll("[data-progress]")) {
  panel.dataset.stage = panel.querySelector("[role=status]").textContent;
  window.setTimeout(followJob, POLL_MILLISECONDS, panel);
}
