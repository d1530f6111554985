// Polls the monitor for its state, which `page_state` in web.py builds, and shows it.
// Text enters the page through textContent alone, so that no name or message is ever read as HTML.
import { drawChart } from "./chart.js";

const POLL_MS = 400;
// The pause between polls once the run has ended, or while the monitor does not answer.
const IDLE_POLL_MS = 2000;
const FETCH_TIMEOUT_MS = 5000;

const find = (selector) => document.querySelector(selector);

// Unchanged text is left alone, so that a selection survives an update.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

// Gives `parent` one child for each item, and calls update(child, item) on each. Existing children are
// reused, and `create` makes any that are lacking.
function fill(parent, items, create, update = setText) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(create());
  [...parent.children].forEach((child, index) => update(child, items[index]));
}

function setTexts(nodes, texts) {
  texts.forEach((text, index) => setText(nodes[index], text));
}

function showHeadline({ title, detail, tone }) {
  setText(find("#title"), title);
  setText(find("#detail"), detail);
  find("#title").dataset.tone = tone;
  document.title = `${title} · fedlsq`;
}

function siteRow() {
  const state = element("td");
  state.className = "state";
  const bar = element("div");
  bar.className = "bar";
  bar.title = "reply time, against the slowest site's";
  const name = element("td", element("bdi"), element("small"));
  return element("tr", name, state, element("td"), element("td", element("span"), bar));
}

function showSite(row, site) {
  const [name, state, rows, reply] = row.cells;
  row.dataset.tone = site.tone;
  reply.lastChild.style.setProperty("--share", site.share);
  setTexts(
    [...name.children, state, rows, reply.firstChild],
    [site.name, site.via && `via ${site.via}`, site.state, site.rows, site.reply],
  );
}

function jobRow() {
  return element("tr", element("td"), element("td"), element("td"), element("td", element("bdi"), element("small")));
}

function showJob(row, job) {
  const [id, state, analyst, asked] = row.cells;
  row.dataset.tone = job.tone;
  setTexts([id, state, analyst, ...asked.children], [job.id, job.state, job.analyst, job.asked, job.message]);
}

function showNote(item, note) {
  item.dataset.tone = note.tone;
  setTexts(item.children, [new Date(note.time * 1000).toTimeString().slice(0, 8), note.text]);
}

// Fills a table's head or body with rows of text, in cells of the kind `tag`.
function showCells(section, rows, tag) {
  fill(section, rows, () => element("tr"), (row, cells) => fill(row, cells, () => element(tag)));
}

function showResult(result) {
  find("#result").hidden = !result;
  if (!result) return;
  find("#coefficients").classList.toggle("entries", result.columns[0] === "entry");
  const facts = Object.entries(result.facts).map((fact) => fact.join(" "));
  setText(find("#result-facts"), facts.join(" · "));
  setText(find("#footnote"), result.footnote);
  fill(find("#warnings"), result.warnings.map((text) => `Warning: ${text}`), () => element("li"));
  fill(find("#tests"), result.tests.map((text) => `Test of ${text}`), () => element("li"));
  showCells(find("#coefficients thead"), [result.columns], "th");
  showCells(find("#coefficients tbody"), result.rows, "td");
}

function show(state) {
  showHeadline(state.headline);
  setText(find("#subject"), state.subject);
  setText(find("#site-summary"), state.site_summary);
  const fact = () => element("div", element("dt"), element("dd"));
  fill(find("#facts"), Object.entries(state.facts), fact, (node, texts) => setTexts(node.children, texts));
  fill(find("#sites tbody"), state.sites, siteRow, showSite);
  fill(find("#notes"), state.notes, () => element("li", element("time"), element("span")), showNote);
  find("#study").hidden = !state.jobs.length;
  setText(find("#job-summary"), state.job_summary);
  fill(find("#jobs tbody"), state.jobs, jobRow, showJob);
  showResult(state.result);
  drawChart(find("#chart"), state.chart);
}

// Returns null if the monitor does not answer.
async function fetchState() {
  try {
    const response = await fetch("state", { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) });
    return await response.json();
  } catch {
    return null;
  }
}

let hasEnded = false;
for (;;) {
  const state = await fetchState();
  if (state) {
    show(state);
    hasEnded = state.has_ended;
  } else if (!hasEnded) {
    const detail = "this is the last that it said; the run does not depend on it";
    showHeadline({ title: "The monitor is not answering", detail, tone: "bad" });
  }
  find("main").classList.toggle("stale", !state && !hasEnded);
  await new Promise((resolve) => setTimeout(resolve, state && !hasEnded ? POLL_MS : IDLE_POLL_MS));
}
