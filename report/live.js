// Fetches `live` once a second, and shows it. Users' names go into the page as text, and into plotly.js escaped.
"use strict";

const REFRESH_MS = 1000;
const TIMEOUT_MS = 4000; // after which the figures are no longer live
const LIBRARY_TIMEOUT_MS = 60000;
const LINKS_LISTED = 8;
const PIXELS_PER_NAME = 16; // of the map's width; with more nodes, names show only on hovering
// Clockwise from the top.
const LABEL_SIDES = [
  "top center", "top right", "middle right", "bottom right", "bottom center", "bottom left", "middle left", "top left",
];
const FULL_LOAD = 0.97; // of a capacity
const MIN_CHART_SECONDS = 30;
const KINDS = ["allocated", "offered", "delivered", "dropped"];
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"];
const LOAD_COLOURS = ["#dde5ec", "#b0d5eb", "#83c4ea", "#56b4e9", "#399ed7", "#1d88c4", "#0072b2", "#006199", "#00507f", "#003f66"];
const [INK, GREY, FAINT, FULL, ALARM, HIGHLIGHT] = ["#1c2530", "#7b8590", "#e3e7eb", "#D55E00", "#a32a00", "#f6e27a"];
const PLOT_OPTIONS = { displayModeBar: false, responsive: true };

const query = { search: "", order: "given", flow: "", group: "", charts: true };
let lastAnswered = null;
let latestRequest = 0;
let timer = null;

const byId = (id) => document.getElementById(id);

// Text.

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function rate(mbps) {
  if (mbps === null) return "-";
  if (mbps >= 100) return mbps.toFixed(1);
  return mbps >= 0.0005 && mbps < 0.1 ? mbps.toFixed(3) : mbps.toFixed(2);
}

function count(number, one, many = `${one}s`) {
  return `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
}

// plotly.js reads its labels as a subset of HTML.
function plotLabel(name, maxLength = 28) {
  const letters = [...name];
  const half = maxLength / 2;
  const short = letters.length > maxLength ? [...letters.slice(0, half), "…", ...letters.slice(1 - half)].join("") : name;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function ago(seconds) {
  if (seconds < 60) return `${Math.floor(seconds)} s ago`;
  return seconds < 3600 ? `${Math.floor(seconds / 60)} min ago` : `${Math.floor(seconds / 3600)} h ago`;
}

function figure(title, value, note = "", className = "") {
  const box = element("div");
  const figureElement = element("dd", value, className);
  figureElement.append(element("small", note));
  box.append(element("dt", title), figureElement);
  return box;
}

// Tables. Cells are changed in place, so that a refresh takes away neither the focus nor a click that has begun.

function fillTable(id, rows, chosen = null) {
  const body = byId(id).tBodies[0];
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, index) => {
    const row = body.rows[index] ?? body.insertRow();
    row.classList.toggle("on", cells[0].text === chosen);
    cells.forEach(({ text, className = "", isButton = false }, column) => {
      const cell = row.cells[column] ?? row.insertCell();
      const target = isButton ? (cell.firstChild ?? cell.appendChild(element("button"))) : cell;
      cell.className = className;
      if (target.textContent !== text) target.textContent = cell.title = text;
    });
  });
}

function rateCells(row) {
  return KINDS.map((kind) => ({ text: rate(row[`${kind}_mbps`]), className: `number ${kind}` }));
}

function minimumCell(flow) {
  if (flow.minimum_mbps === null) return { text: "" };
  const verdict = { true: "met", false: "missed", null: "unknown" }[flow.minimum_met];
  return { text: `${rate(flow.minimum_mbps)} ${verdict}`, className: flow.minimum_met === false ? "number fault" : "number" };
}

function showFlows(view) {
  const rows = view.flows.map((flow) => [
    { text: flow.name, isButton: true },
    { text: `${flow.src} → ${flow.dst}`, className: "wide" },
    { text: flow.group ?? "", className: "wide" },
    ...rateCells(flow),
    minimumCell(flow),
  ]);
  fillTable("flows", rows, query.flow);
  for (const button of document.querySelectorAll("[data-order]")) {
    const isSorted = button.dataset.order === query.order && query.order !== "given";
    button.parentNode.setAttribute("aria-sort", isSorted ? "descending" : "none");
  }
  let note = "";
  if (!rows.length) note = query.search ? "No flow matches." : "There are no flows.";
  if (rows.length < view.matching_flows) {
    note = `The first ${rows.length} of ${count(view.matching_flows, "flow")}. Search or sort to see others.`;
  }
  byId("flows-note").textContent = note;
}

function showGroups(view) {
  const rows = view.groups.map((group) => [
    { text: group.name, isButton: true },
    { text: String(group.flows), className: "number wide" },
    ...rateCells(group),
    { text: rate(group.limit_mbps), className: "number" },
  ]);
  fillTable("groups", rows, query.group);
  byId("groups-card").hidden = !rows.length;
  const isCut = rows.length < view.group_count;
  const notes = isCut ? [`The first ${rows.length} of ${count(view.group_count, "group")}.`] : [];
  const charted = view.history.groups.length;
  if (charted < rows.length && !query.group) notes.push(`The chart has the first ${charted}; choose a group to see another.`);
  byId("groups-note").textContent = notes.join(" ");
}

function shareOf(link) {
  return link.capacity_mbps && link.load_mbps !== null ? link.load_mbps / link.capacity_mbps : null;
}

function fullness(link) {
  if (!link.up) return "down";
  return shareOf(link) === null ? "-" : `${Math.round(100 * shareOf(link))}%`;
}

function showLinks(view) {
  const listed = view.links.filter((link, arc) => link.up || arc % 2 === 0); // a link is down both ways at once
  const busiest = listed.sort(
    (one, other) => one.up - other.up || shareOf(other) - shareOf(one) || other.load_mbps - one.load_mbps,
  );
  const rows = busiest.slice(0, LINKS_LISTED).map((link) => [
    { text: `${link.from} ${link.up ? "→" : "-"} ${link.to}` },
    { text: rate(link.load_mbps), className: "number" },
    { text: rate(link.best_effort_mbps), className: "number" },
    { text: fullness(link), className: link.up ? "number" : "number fault" },
  ]);
  fillTable("links", rows);
}

function showEvents(view) {
  const rows = view.events.map((event) => [
    { text: ago(event.seconds_ago) },
    { text: event.text, className: event.is_fault ? "fault" : "" },
  ]);
  fillTable("events", rows);
}

// The summary, and the chosen flow.

function showState(text, className) {
  Object.assign(byId("state"), { textContent: text, className });
  document.title = `${className === "bad" ? "⚠ " : ""}${text} · fairmeter`;
}

function showSummary(view) {
  const totals = view.totals;
  const linksDown = view.links.filter((link) => !link.up).length / 2;
  const troubles = [];
  if (!view.healthy) troubles.push("Not healthy");
  if (linksDown) troubles.push(`${count(linksDown, "link")} down`);
  if (totals.minimums_missed) troubles.push(`${count(totals.minimums_missed, "minimum")} missed`);
  showState(troubles.join(", ") || "Healthy", troubles.length ? "bad" : "good");

  const switches = view.nodes.filter((node) => !node.is_host).length;
  const scale = view.scale === 1 ? "" : ` The network is scaled by ${view.scale}.`;
  byId("lede").textContent =
    `${count(totals.flows, "flow")} on ${count(switches, "switch", "switches")}, under ${view.policy} with ` +
    `enforce: ${view.enforce}. Rates are Mbit/s on the wire, from the switches' counters.${scale}`;
  for (const id of ["errors", "warnings"]) {
    byId(id).hidden = !view[id].length;
    byId(id).firstChild.replaceChildren(...view[id].map((text) => element("li", text)));
  }

  const unmeasured = totals.unmeasured_flows ? `${count(totals.unmeasured_flows, "flow")} not measured` : "";
  const figures = KINDS.map((kind) => figure(kind, rate(totals[`${kind}_mbps`]), kind === "delivered" ? unmeasured : ""));
  if (totals.minimums) {
    const unknown = totals.minimums - totals.minimums_met - totals.minimums_missed;
    const met = `${totals.minimums_met} of ${totals.minimums}`;
    figures.push(figure("minimums met", met, unknown ? `${unknown} unknown` : "", totals.minimums_missed ? "fault" : ""));
  }
  byId("totals").replaceChildren(...figures);
}

function showChosenFlow(flow) {
  byId("no-flow").hidden = Boolean(query.flow);
  byId("flow").hidden = !query.flow;
  byId("flow-name").textContent = query.flow;
  byId("reason").textContent = flow ? (flow.reason ?? "") : "This flow has left.";
  const kinds = flow ? ["allocated", "delivered"] : [];
  byId("flow-rates").replaceChildren(...kinds.map((kind) => figure(kind, rate(flow[`${kind}_mbps`]))));
  const paths = (flow?.paths ?? []).map((path) => `${rate(path.allocated_mbps)} on ${path.nodes.join(" → ")}`);
  byId("paths").replaceChildren(...paths.map((text) => element("li", text)));
}

// Charts.

function baseLayout() {
  return { font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK }, dragmode: false };
}

function drawSeries(id, lines, secondsAgo) {
  const x = secondsAgo.map((seconds) => -seconds);
  const traces = lines.flatMap(({ name, allocated, delivered }, index) => {
    const label = name === null ? "all flows" : plotLabel(name);
    const line = { x, mode: "lines", name: label, legendgroup: String(index), hoverinfo: "y+text" };
    const color = COLOURS[index % COLOURS.length];
    return [
      { ...line, y: delivered, text: `${label}, delivered`, line: { color, width: 2 } },
      { ...line, y: allocated, text: `${label}, allocated`, line: { color, width: 1.3, dash: "dot", shape: "hv" }, showlegend: false },
    ];
  });
  const axis = { gridcolor: FAINT, zeroline: false, fixedrange: true, automargin: true };
  const layout = {
    ...baseLayout(),
    margin: { l: 45, r: 10, t: 10, b: 40 },
    showlegend: true,
    legend: { orientation: "h", y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
    xaxis: {
      ...axis,
      range: [Math.min(x[0] ?? 0, -MIN_CHART_SECONDS), 0],
      ticksuffix: " s",
      title: { text: "solid: delivered · dotted: allocated", standoff: 6 },
    },
    yaxis: { ...axis, rangemode: "tozero", hoverformat: ".3~f", title: { text: "Mbit/s", standoff: 6 } },
  };
  Plotly.react(id, traces, layout, PLOT_OPTIONS);
}

// Returns the links that are on the map. Each direction has a lane on its right, and parallel links lie further out.
function lanesOf(view, places, spacing) {
  const parallel = new Map();
  return view.links.flatMap((link, arc) => {
    const [from, to] = [places.get(link.from), places.get(link.to)];
    if (!from || !to) return [];
    const ends = JSON.stringify([link.from, link.to]);
    const rank = parallel.get(ends) ?? 0;
    parallel.set(ends, rank + 1);
    const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
    const offset = (spacing * (0.5 + 1.3 * rank)) / (Math.hypot(dx, dy) || 1);
    const at = (share) => [from[0] + share * dx + offset * dy, from[1] + share * dy - offset * dx];
    return [{ link, arc, at, angle: (Math.atan2(dx, dy) * 180) / Math.PI }];
  });
}

function colourOf(link) {
  const share = shareOf(link);
  if (!link.up) return ALARM;
  if (share === null) return GREY;
  return share >= FULL_LOAD ? FULL : LOAD_COLOURS[Math.floor(share * LOAD_COLOURS.length)];
}

function coordinates(points) {
  return { x: points.map((point) => point?.[0] ?? null), y: points.map((point) => point?.[1] ?? null) };
}

function laneLines(lanes, line) {
  const points = lanes.flatMap((lane) => [lane.at(0), lane.at(1), null]);
  return { ...coordinates(points), mode: "lines", line, hoverinfo: "skip" };
}

function laneMarks(lanes, share, marker) {
  const describe = ({ link }) =>
    `${plotLabel(link.from)} → ${plotLabel(link.to)}<br>load ${rate(link.load_mbps)} Mbit/s, ${fullness(link)}` +
    `<br>best effort ${rate(link.best_effort_mbps)}`;
  const points = lanes.map((lane) => lane.at(share));
  return { ...coordinates(points), mode: "markers", marker, hovertext: lanes.map(describe), hoverinfo: "text" };
}

function linkTraces(lanes, flow, width) {
  const arcs = new Set(flow?.paths.flatMap((path) => path.arcs));
  const isChosen = ({ link, arc }) => arcs.has(arc) || (flow?.paths.length && flow.hosts.has(JSON.stringify([link.from, link.to])));
  const up = lanes.filter((lane) => lane.link.up);
  const down = lanes.filter((lane) => !lane.link.up);
  const coloured = [GREY, ...LOAD_COLOURS, FULL].map((color) => {
    const members = up.filter((lane) => colourOf(lane.link) === color);
    return laneLines(members, { color, width: color === GREY ? 1 : width });
  });
  const arrows = {
    symbol: "triangle-up",
    size: up.map((lane) => (colourOf(lane.link) === GREY ? 1.6 : 2.8) * width),
    angle: up.map((lane) => lane.angle),
    color: up.map((lane) => colourOf(lane.link)),
    opacity: 1,
    line: { width: 0 },
  };
  return [
    laneLines(lanes.filter(isChosen), { color: HIGHLIGHT, width: 3.5 * width }),
    ...coloured,
    laneLines(down, { color: ALARM, width: 1, dash: "dot" }),
    laneMarks(up, 0.65, arrows),
    laneMarks(down.filter((lane) => lane.arc % 2 === 0), 0.5, { symbol: "x", size: 4 * width, color: ALARM }),
  ];
}

// Returns the side of a node that is furthest from all its links.
function freeSide(node, lanes) {
  const angles = lanes.filter((lane) => lane.link.from === node.name).map((lane) => lane.angle);
  const clearance = (side) => {
    const direction = (360 * LABEL_SIDES.indexOf(side)) / LABEL_SIDES.length;
    return Math.min(180, ...angles.map((angle) => Math.abs(((angle - direction + 900) % 360) - 180)));
  };
  return LABEL_SIDES.reduce((best, side) => (clearance(side) > clearance(best) ? side : best));
}

function nodeTrace(nodes, lanes, width, isNamed) {
  return {
    ...coordinates(nodes.map((node) => node.position)),
    mode: isNamed ? "markers+text" : "markers",
    text: nodes.map((node) => plotLabel(node.name, 14)),
    textposition: isNamed ? nodes.map((node) => freeSide(node, lanes)) : "top center",
    textfont: { shadow: "0 0 3px #fff, 0 0 3px #fff, 0 0 3px #fff" },
    hovertext: nodes.map((node) => plotLabel(node.name) + (node.connected ? "" : ": not connected")),
    hoverinfo: "text",
    cliponaxis: false,
    marker: {
      symbol: nodes.map((node) => (node.is_host ? "square" : "circle")),
      size: nodes.map((node) => (node.is_host ? 2.4 : 3.8) * width),
      color: nodes.map((node) => (node.connected ? "#fff" : ALARM)),
      opacity: 1,
      line: { color: INK, width: width / 3 },
    },
  };
}

function drawMap(view) {
  const nodes = view.nodes.filter((node) => node.position);
  const places = new Map(nodes.map((node) => [node.name, node.position]));
  const [right, top] = [0, 1].map((axis) => Math.max(0, ...nodes.map((node) => node.position[axis])));
  const [maxHeight, margin, sideMargin] = [380, 26, 62]; // pixels
  const available = byId("map").parentNode.clientWidth;
  const pixelsPerUnit = Math.min((available - 2 * sideMargin) / (right || 1), (maxHeight - 2 * margin) / top);
  const height = Math.round(top * pixelsPerUnit) + 2 * margin;
  const width = Math.max(1.2, Math.min(4.5, pixelsPerUnit / 60, (0.06 * pixelsPerUnit) / Math.sqrt(nodes.length)));
  const lanes = lanesOf(view, places, (1.5 * width) / pixelsPerUnit);

  const flow = view.selected;
  if (flow) {
    const ends = flow.paths.flatMap(({ nodes: path }) => [[flow.src, path[0]], [path.at(-1), flow.dst]]);
    flow.hosts = new Set(ends.map((pair) => JSON.stringify(pair)));
  }
  const axis = (middle, pixels) => ({
    visible: false,
    fixedrange: true,
    range: [middle - pixels / pixelsPerUnit / 2, middle + pixels / pixelsPerUnit / 2],
  });
  const layout = {
    ...baseLayout(),
    width: available,
    height,
    margin: { l: 0, r: 0, t: 0, b: 0 },
    showlegend: false,
    xaxis: axis(right / 2, available),
    yaxis: axis(top / 2, height),
  };
  const isNamed = nodes.length * PIXELS_PER_NAME <= available;
  const traces = [...linkTraces(lanes, flow, width), nodeTrace(nodes, lanes, width, isNamed)];
  Plotly.react("map", traces, layout, { displayModeBar: false });
}

// The connection.

function showPart(shown) {
  for (const part of [document.querySelector("main"), byId("gone"), byId("login")]) part.hidden = part !== shown;
  byId("lede").textContent = "";
}

function showView(view) {
  showPart(document.querySelector("main"));
  showSummary(view);
  showChosenFlow(view.selected);
  for (const show of [showFlows, showGroups, showLinks, showEvents, drawMap]) show(view);
  drawSeries("flow-chart", view.history.flows, view.history.seconds_ago);
  if (view.groups.length) drawSeries("group-chart", view.history.groups, view.history.seconds_ago);
}

function showGone(cause) {
  showPart(byId("gone"));
  showState("Not live", "bad");
  const since = lastAnswered ? ` The last figures came at ${lastAnswered.toLocaleTimeString("en-GB")}.` : "";
  byId("gone").textContent = `The controller does not answer: ${cause}.${since} This page keeps trying.`;
}

function showLogin() {
  showPart(byId("login"));
  showState("Token needed", "");
  if (sessionStorage.getItem("token")) byId("login-note").textContent = "That token was refused.";
}

class Refusal extends Error {
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

async function get(path, timeout) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const reply = await fetch(path, { headers, signal: AbortSignal.timeout(timeout) });
  if (!reply.ok) throw new Refusal(reply.status, (await reply.json()).error);
  return reply;
}

async function loadPlotly() {
  const source = await (await get("plotly.js", LIBRARY_TIMEOUT_MS)).blob();
  await new Promise((onload, onerror) => {
    document.head.append(Object.assign(element("script"), { src: URL.createObjectURL(source), onload, onerror }));
  });
}

async function refresh() {
  clearTimeout(timer);
  const request = ++latestRequest;
  let show;
  try {
    if (!window.Plotly) await loadPlotly();
    const view = await (await get(`live?${new URLSearchParams(query)}`, TIMEOUT_MS)).json();
    lastAnswered = new Date();
    show = () => showView(view);
  } catch (error) {
    const cause = error instanceof Refusal ? error.message : "it has stopped, or cannot be reached";
    show = error.status === 401 ? showLogin : () => showGone(cause);
  }
  if (request !== latestRequest) return;
  if (show !== showLogin) timer = setTimeout(refresh, REFRESH_MS);
  show();
}

function ask(changes) {
  Object.assign(query, changes);
  refresh().then(() => changes.flow && byId("flow").scrollIntoView({ block: "nearest", behavior: "smooth" }));
}

for (const kind of ["flow", "group"]) {
  byId(`${kind}s`).tBodies[0].addEventListener("click", (event) => {
    const name = event.target.closest("tr").cells[0].textContent;
    ask({ [kind]: query[kind] === name ? "" : name });
  });
}
for (const button of document.querySelectorAll("[data-order]")) {
  button.addEventListener("click", () => ask({ order: button.dataset.order }));
}
byId("clear").addEventListener("click", () => ask({ flow: "" }));
byId("search").addEventListener("input", (event) => ask({ search: event.target.value }));
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^!-~]/g, "?")); // a header takes only ASCII
  byId("token").value = "";
  refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh()); // a hidden tab's timers are slowed
refresh();
