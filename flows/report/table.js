// The table of recordings. Ids, labels, messages and words reach the page only through textContent.

const STATUSES = ["failed", "warned", "ok"];
const EFFECTS = { 1: "better", 0: "unchanged", "-1": "worse" };
const PAGE_ROWS = 25;
const MOST_CHOICES = 1000; // of a filter's menu; the search box finds the rest
const { compare } = new Intl.Collator("en", { numeric: true });

function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

function append(parent, tag, className, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
}

// A line below a recording's row, which stays in view when the table scrolls sideways.
function addDetail(body) {
  const cell = append(body.insertRow(), "td", "detail");
  cell.colSpan = body.rows[0].cells.length;
  return append(cell, "div", "");
}

// The audio is linked and not embedded, so the page does not grow with it.
function togglePlayer(button, data, index) {
  const open = document.querySelector("#table [aria-expanded=true]");
  open?.setAttribute("aria-expanded", false);
  document.querySelector("#table .listen")?.closest("tr").remove();
  if (open === button) return;
  button.setAttribute("aria-expanded", true);
  const [seconds, output, input, offset, isMicrophone] = data.sounds[index];
  const player = document.getElementById("row-player").content.firstElementChild.cloneNode(true);
  const [before, after] = player.querySelectorAll("audio");
  player.dataset.seconds = seconds;
  after.src = output || `audio/${data.ids[index]}.wav`;
  if (input) [before.src, before.dataset.offset] = [input, offset];
  if (isMicrophone === false) player.querySelector("[data-switch]").textContent += " (channels mixed)";
  addDetail(button.closest("tbody")).append(player);
  setUpPlayer(player)(1, 0, true);
}

function drawRecording(table, data, index) {
  const body = table.createTBody();
  const row = body.insertRow();
  const name = append(row.insertCell(), "div", "name");
  if (data.sounds[index]) {
    const button = append(name, "button", "open");
    button.setAttribute("aria-label", `Listen to ${data.ids[index]}`);
    button.setAttribute("aria-expanded", false);
    button.onclick = () => togglePlayer(button, data, index);
  }
  append(name, "bdi", "", data.ids[index]);
  if (data.labels.variant) append(row.cells[0], "div", "narrow quiet", data.labels.variant[index]);
  const badges = append(row, "td", "badges");
  const [status, effect] = [STATUSES[data.statuses[index]], EFFECTS[data.effects?.[index]]];
  if (status !== "ok" || !effect) append(badges, "span", `badge ${status}`, status);
  if (effect) append(badges, "span", `badge ${effect}`, effect);
  for (const values of Object.values(data.labels)) append(row, "td", "label", values[index]).dir = "auto";
  for (const { values, decimals, gain } of data.columns) {
    const value = values[index];
    const text = value === null ? "" : (gain && value > 0 ? "+" : "") + (value / 10 ** decimals).toFixed(decimals);
    append(row, "td", `number ${EFFECTS[Math.sign(gain * value)]}`, text);
  }
  if (data.messages[index]) append(addDetail(body), "p", "text", data.messages[index]);
  if (data.heard[index]) {
    const list = append(addDetail(body), "dl", "words");
    data.heard[index].forEach((words, place) => {
      if (words === null) return;
      append(list, "dt", "", ["said", "before", "after"][place]);
      append(list, "dd", "text", words).dir = "auto";
    });
  }
}

function comparison(values, direction) {
  if (typeof values[0] === "string") return (a, b) => direction * compare(values[a], values[b]);
  // Absent values go last either way.
  return (a, b) => (values[a] === null) - (values[b] === null) || direction * (values[a] - values[b]);
}

async function setUpTable(table) {
  const data = await unpack(table.dataset.packed);
  const [section, search, status, clear, shown] =
    ["recordings", "search", "status", "clear", "shown"].map((id) => document.getElementById(id));
  const menus = [...section.querySelectorAll("select[name]")];
  const pagers = [...section.querySelectorAll("[data-turn]")];
  const headings = [...table.tHead.rows[0].cells];
  const labels = Object.values(data.labels);
  const troubles = data.statuses.map((each, index) => 3 * each + (data.effects?.[index] ?? 0));
  const sortKeys = [data.ids, troubles, ...labels, ...data.columns.map((column) => column.values)];
  const order = data.ids.map((_, index) => index);
  let matching = order;
  let chosen = {}; // by the menus and the buttons: a cause, and a value for each label
  let first = 0;

  function turnTo(start) {
    first = start;
    const page = matching.slice(first, first + PAGE_ROWS);
    for (const body of [...table.tBodies]) body.remove();
    for (const index of page) drawRecording(table, data, index);
    const [from, to, all] = [first + 1, first + page.length, matching.length].map((n) => n.toLocaleString("en"));
    shown.textContent = page.length ? `${from} to ${to} of ${all}` : "No recording matches.";
    for (const pager of pagers) pager.disabled = !(first + pager.dataset.turn * PAGE_ROWS in matching);
  }

  function filter() {
    const wanted = search.value.trim().toLowerCase();
    const texts = (index) => [data.ids[index], data.messages[index], ...labels.map((of) => of[index]), ...(data.heard[index] || [])];
    const has = (index, [name, value]) =>
      name === "cause" ? (data.causes[index] || []).includes(value) : data.labels[name][index] === value;
    const conditions = Object.entries(chosen);
    matching = order.filter(
      (index) =>
        ["", STATUSES[data.statuses[index]], EFFECTS[data.effects?.[index]]].includes(status.value) &&
        conditions.every((condition) => has(index, condition)) &&
        (!wanted || texts(index).join("\n").toLowerCase().includes(wanted)),
    );
    clear.hidden = !(wanted || status.value || conditions.length);
    turnTo(0);
  }

  function sortBy(column) {
    const descending = headings[column].getAttribute("aria-sort") === "ascending";
    for (const heading of headings) heading.removeAttribute("aria-sort");
    headings[column].setAttribute("aria-sort", descending ? "descending" : "ascending");
    order.sort(comparison(sortKeys[column], descending ? -1 : 1));
    filter();
  }

  // The view and the keyboard's focus go to the head of the table together.
  function arrive(target = table.parentElement) {
    target.focus({ preventScroll: true });
    section.scrollIntoView();
  }

  function show({ status: wanted = "", ...others }) {
    [search.value, status.value, chosen] = ["", wanted, others];
    for (const menu of menus) menu.value = chosen[menu.name] ?? "";
    filter();
    arrive();
  }

  for (const menu of menus) {
    const values = [...new Set(data.labels[menu.name])].filter(Boolean).sort(compare);
    if (values.length > MOST_CHOICES) menu.hidden = true;
    else menu.append(...values.map((value) => new Option(value, value)));
    menu.onchange = () => {
      if (menu.value) chosen[menu.name] = menu.value;
      else delete chosen[menu.name];
      filter();
    };
  }
  for (const pager of pagers) {
    pager.onclick = () => {
      turnTo(first + pager.dataset.turn * PAGE_ROWS);
      arrive(pagers.find((each) => each.dataset.turn === pager.dataset.turn && !each.disabled));
    };
  }
  for (const button of document.querySelectorAll("[data-show]")) {
    button.onclick = () => show(JSON.parse(button.dataset.show));
  }
  headings.forEach((heading, column) => (heading.onclick = () => sortBy(column)));
  search.oninput = status.onchange = filter;
  sortBy(1);
}

setUpTable(document.getElementById("table")).catch((error) => {
  document.getElementById("shown").textContent = `This browser cannot show the table: ${error.message}`;
});
