// Finds anchors without reloading the training form, and keeps the ticks in step with the anchors.
// It uses `element` and `lines` from search.js.
"use strict";

function anchorFinder(finder) {
  const anchors = document.getElementById("field-anchors");
  const results = finder.querySelector("[data-results]");
  const say = (text) => results.replaceChildren(element("p", {}, text));
  let running;

  function showTicks() {
    for (const box of results.querySelectorAll("input")) {
      Object.assign(box, { checked: lines(anchors).includes(box.value), disabled: false });
    }
  }

  async function find(action) {
    running?.abort();
    const { signal } = (running = new AbortController());
    const fields = [...new FormData(anchors.form)].filter(([, value]) => typeof value === "string");
    const body = new FormData();
    for (const [name, value] of [...fields, ["action", action]]) body.append(name, value);
    say("Reading the cohort…");
    try {
      const response = await fetch(finder.dataset.finder, { method: "POST", body, signal });
      if (!response.ok) throw new Error(response.statusText);
      results.innerHTML = await response.text(); // rendered and escaped by the server
      showTicks();
    } catch {
      if (!signal.aborted) say("The search failed. Try again, or press Check again to see why.");
    }
  }

  for (const button of finder.querySelectorAll("button")) {
    button.type = "button"; // so that Enter in another field still checks the form
    button.addEventListener("click", () => find(button.value));
  }
  finder.querySelector("[type=search]").addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    find("search");
  });
  results.addEventListener("change", ({ target }) => {
    const others = lines(anchors).filter((anchor) => anchor !== target.value);
    anchors.value = (target.checked ? [...others, target.value] : others).join("\n");
    anchors.dispatchEvent(new Event("change"));
  });
  anchors.addEventListener("input", showTicks);
  showTicks();
}

document.querySelectorAll("[data-finder]").forEach(anchorFinder);
