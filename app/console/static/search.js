// A search box for thousands of names, added to a textarea that holds one name per line.
"use strict";

const MAX_MATCHES = 8;

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function lines(textarea) {
  return textarea.value.split("\n").filter((line) => line.trim());
}

// `sources` has the ids of one or more datalists, separated by spaces.
function optionsOf(sources) {
  return sources.split(" ").flatMap((id) => Array.from(document.getElementById(id).options));
}

// An ARIA combobox over datalists. Enter selects the highlighted match, or else the text as typed.
function searchBox(textarea, sources, choose) {
  const [source] = sources.split(" ");
  const size = optionsOf(source).length;
  const names = optionsOf(sources).map((option) => ({
    value: option.value.replaceAll("\n", " "),
    name: option.dataset.name ?? "",
    searchText: `${option.value} ${option.dataset.name ?? ""}`.toLowerCase(),
    note: option.textContent,
    unit: option.dataset.unit,
  }));
  const list = element("ul", { id: `${textarea.id}-matches`, role: "listbox", ariaLabel: source, hidden: true });
  const input = element("input", {
    id: `${textarea.id}-search`,
    role: "combobox",
    ariaAutoComplete: "list",
    ariaExpanded: "false",
    autocomplete: "off",
    spellcheck: false,
    placeholder: size > 1 ? `Search ${size.toLocaleString("en")} ${source}` : "Type a name",
  });
  input.setAttribute("aria-controls", list.id);
  let matches = [];
  let highlighted = 0;

  function show(open) {
    list.hidden = !open;
    input.ariaExpanded = String(open);
    input.removeAttribute("aria-activedescendant");
  }

  function highlight(position) {
    highlighted = (position + matches.length) % matches.length;
    matches.forEach((_, index) => (list.children[index].ariaSelected = String(index === highlighted)));
    if (matches.length) input.setAttribute("aria-activedescendant", list.children[highlighted].id);
  }

  function select(name, unit) {
    input.value = "";
    show(false);
    choose(name, unit);
  }

  function search() {
    const typed = input.value.trim().toLowerCase();
    const words = typed.split(/\s+/);
    const allMatches = names.filter(({ searchText }) => words.every((word) => searchText.includes(word)));
    allMatches.sort((a, b) => (b.value.toLowerCase() === typed) - (a.value.toLowerCase() === typed));
    matches = allMatches.slice(0, MAX_MATCHES);
    list.replaceChildren(
      ...matches.map(({ value, name, note, unit }, index) =>
        element(
          "li",
          { id: `${list.id}-${index}`, role: "option", onclick: () => select(value, unit) },
          element("div", {}, element("span", {}, value), name && element("small", {}, name)),
          element("small", {}, note),
        ),
      ),
    );
    const rest = allMatches.length - matches.length;
    const remark = rest ? `${rest.toLocaleString("en")} more. Keep typing.` : "No matches.";
    if (rest || !allMatches.length) {
      list.append(element("li", { role: "option", ariaDisabled: "true", className: "muted" }, remark));
    }
    show(true);
    highlight(0);
  }

  input.addEventListener("input", search);
  input.addEventListener("click", search);
  input.addEventListener("blur", () => show(false));
  list.addEventListener("mousedown", (event) => event.preventDefault());
  input.addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) {
      if (list.hidden) search();
      else highlight(highlighted + step);
    } else if (event.key === "Enter") {
      const { value, unit } = (!list.hidden && matches[highlighted]) || { value: input.value.trim() };
      if (value) select(value, unit);
    } else if (event.key === "Escape") show(false);
    else return;
    event.preventDefault();
  });
  textarea.before(element("div", { className: "search" }, input, list));
  return input;
}

// Replaces the textarea with the selected names, each shown as a button that removes it.
function pickNames(textarea) {
  const chips = element("ul", { className: "chips" });
  const input = searchBox(textarea, textarea.dataset.pickFrom, (name) =>
    setNames([...new Set([...lines(textarea), name])]),
  );

  const options = optionsOf(textarea.dataset.pickFrom);
  const meaning = (name) => options.find((option) => option.value === name)?.dataset.name;

  function setNames(names) {
    textarea.value = names.join("\n");
    const chip = (name) => {
      const onclick = () => {
        setNames(names.filter((other) => other !== name));
        input.focus();
      };
      const text = meaning(name) ? `${name} · ${meaning(name)}` : name;
      return element("button", { type: "button", ariaLabel: `Remove ${text}`, onclick }, text);
    };
    chips.replaceChildren(...names.map((name) => element("li", {}, chip(name))));
    textarea.dispatchEvent(new Event("input"));
  }

  textarea.labels[0].htmlFor = input.id;
  input.ariaInvalid = textarea.ariaInvalid;
  input.setAttribute("aria-describedby", textarea.getAttribute("aria-describedby"));
  textarea.hidden = true;
  textarea.after(chips);
  setNames(lines(textarea));
  textarea.addEventListener("change", () => setNames(lines(textarea)));
  // Include a name that was typed but not confirmed with Enter.
  textarea.form.addEventListener("submit", () => {
    if (input.value.trim()) setNames([...lines(textarea), input.value.trim()]);
  });
}

// Adds the selected code on a new line, and selects its count so that typing replaces it.
function appendCounts(textarea) {
  const input = searchBox(textarea, textarea.dataset.appendFrom, (name) => {
    textarea.value = [...lines(textarea), `${name}, 1`].join("\n");
    textarea.focus();
    textarea.setSelectionRange(textarea.value.length - 1, textarea.value.length);
  });
  input.ariaLabel = "Search for a code to add";
}

// Adds the selected test and its unit on a new line, and puts the cursor where the result belongs.
function appendResults(textarea) {
  const input = searchBox(textarea, textarea.dataset.resultsFrom, (name, unit) => {
    const ending = unit ? `, ${unit}` : "";
    textarea.value = [...lines(textarea), `${name}, ${ending}`].join("\n");
    textarea.focus();
    const cursor = textarea.value.length - ending.length;
    textarea.setSelectionRange(cursor, cursor);
  });
  input.ariaLabel = "Search for a lab test to add";
}

document.querySelectorAll("[data-results-from]").forEach(appendResults);
document.querySelectorAll("[data-pick-from]").forEach(pickNames);
document.querySelectorAll("[data-append-from]").forEach(appendCounts);
