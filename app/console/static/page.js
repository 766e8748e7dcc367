// Printing, slow forms and a job's progress. Every page works without this.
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
