"use strict";
// Steps through the report's hours, and finds a line or a unit in them. Names are only ever handled as text.
(() => {
  const one = (selector) => document.querySelector(selector);
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const hours = all(".hour");
  if (!hours.length) return;

  const layers = all(".layer");
  const shapes = all("#shapes path");
  const lines = shapes.filter((shape) => shape.dataset.kind === "line");
  const [select, find, answer] = [one("#hour"), one("#find"), one(".sought-in")];
  const days = hours.map((hour) => hour.dataset.time.slice(0, 10));
  const fullName = (shape) => `${shape.dataset.kind} ${shape.dataset.name}`;
  let shown = 0;

  function button(index, text) {
    const element = document.createElement("button");
    element.textContent = text;
    element.className = hours[index].dataset.status;
    element.addEventListener("click", () => go(index));
    return element;
  }

  // An hour's tables name a unit in a cell of its own. Everything else is named within a sentence.
  function rowText(row) {
    const first = row.firstElementChild;
    if (row.tagName === "LI") return row.textContent.toLowerCase();
    const prefix = first.dataset.header === "Unit" ? "unit " : "";
    const bus = row.querySelector('[data-header="Bus"]');
    return `${prefix}${first.textContent}${bus ? ` at bus ${bus.textContent}` : ""}`.toLowerCase();
  }

  // "line 1" must not find "line 12", nor "line 1-2".
  function mentions(text, name) {
    for (let at = text.indexOf(name); at >= 0; at = text.indexOf(name, at + 1)) {
      if (/^($|[\s,]|\.$)/.test(text.slice(at + name.length))) return true;
    }
    return false;
  }

  // The names that the reader means: those spelt exactly so, or else any that contain the text.
  function namesSought() {
    const text = find.value.trim().toLowerCase();
    if (!text) return [];
    const known = [...names].map((name) => name.toLowerCase());
    const exact = known.filter((name) => name === text || name.slice(name.indexOf(" ") + 1) === text);
    if (exact.length) return exact;
    const partly = known.filter((name) => name.includes(text));
    return partly.length ? partly : [text];
  }

  function markSought() {
    const sought = namesSought();
    const onMap = shapes.filter((shape) => sought.includes(fullName(shape).toLowerCase()));
    shapes.forEach((shape) => shape.classList.toggle("sought", onMap.includes(shape)));
    const named = hours.map((hour) => {
      const rows = all("tbody tr, li", hour);
      rows.forEach((row) => row.classList.toggle("sought", sought.some((name) => mentions(rowText(row), name))));
      return rows.some((row) => row.classList.contains("sought"));
    });
    answer.hidden = !sought.length;

    const loading = layers.length ? layers[shown].dataset.loading.split(" ") : [];
    const described = onMap.slice(0, 5).map((shape) => {
      const place = lines.indexOf(shape);
      return fullName(shape) + (place < 0 ? "" : ` (${loading[place]} in this hour)`);
    });
    const where = onMap.length ? `On the map: ${described.join(", ")}${onMap.length > 5 ? " and others" : ""}.` : "Not on the map.";
    const label = (index) => hours[index].dataset.time.slice(new Set(days).size > 1 ? 0 : 11);
    const buttons = named.flatMap((isNamed, index) => (isNamed ? [button(index, label(index))] : []));
    answer.replaceChildren(`${where} ${buttons.length ? "Named in: " : "No order or binding limit names it."}`, ...buttons);
  }

  function show(index) {
    shown = Math.min(Math.max(index, 0), hours.length - 1);
    hours.forEach((hour, other) => hour.toggleAttribute("hidden", other !== shown));
    layers.forEach((layer, other) => layer.toggleAttribute("hidden", other !== shown));
    select.selectedIndex = shown;
    const sameDay = days.flatMap((day, other) => (day === days[shown] ? [other] : []));
    const strip = sameDay.map((other) => button(other, hours[other].dataset.time.slice(11)));
    strip[sameDay.indexOf(shown)].setAttribute("aria-current", "true");
    one(".strip").replaceChildren(...strip);
    if (find.value) markSought();
  }

  // The address names the hour, so that a link or a reload comes back to it.
  const address = (hour) => `#${hour.dataset.time.replace(" ", "T")}`;
  function go(index) {
    show(index);
    location.replace(address(hours[shown]));
  }

  function followAddress() {
    const index = hours.findIndex((hour) => address(hour) === location.hash);
    if (index >= 0) show(index);
    return index >= 0;
  }

  const movedUnits = all('.hour [data-header="Unit"]').map((cell) => `unit ${cell.textContent}`);
  const names = new Set([...shapes.map(fullName), ...movedUnits]);
  names.forEach((name) => one("#names").append(new Option(name)));

  select.addEventListener("change", () => go(select.selectedIndex));
  one("#earlier").addEventListener("click", () => go(shown - 1));
  one("#later").addEventListener("click", () => go(shown + 1));
  find.addEventListener("input", markSought);
  window.addEventListener("hashchange", followAddress);
  document.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step && !event.altKey && !event.target.matches("input, select")) go(shown + step);
  });

  all(".controls, .beside aside").forEach((element) => (element.hidden = false));
  if (followAddress()) one(".controls").scrollIntoView();
  else show(hours.findIndex((hour) => hour.dataset.status !== "unchanged"));
})();
