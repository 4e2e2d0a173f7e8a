// Switches between policies, follows a flow and sorts tables. Users' names are only ever set as text.
"use strict";

const runs = JSON.parse(document.getElementById("data").textContent);
const articles = [...document.querySelectorAll("article")];
const tabs = [...document.querySelectorAll("nav button")];
let shown = 0;
let followed = null; // a flow's name, so that it stays chosen under another policy

function show(number) {
  shown = number;
  articles.forEach((article, index) => (article.hidden = index !== number));
  tabs.forEach((tab, index) => tab.setAttribute("aria-pressed", index === number));
  follow(followed);
}

function follow(name) {
  followed = name;
  const article = articles[shown];
  const run = runs[shown];
  const part = (selector) => article.querySelector(selector);
  const number = run.flows.findIndex((flow) => flow.name === name);
  const flow = run.flows[number];
  article.classList.toggle("following", Boolean(flow));
  article.querySelectorAll(".on").forEach((mark) => mark.classList.remove("on"));
  part("select").value = flow ? number : "";
  part(".chosen").hidden = !flow;
  part(".hint").hidden = Boolean(flow);
  if (!flow) return;

  for (const field of ["allocated", "measured", "why"]) part(`.${field}`).textContent = flow[field];
  part(".paths").replaceChildren(...flow.paths.map(pathItem));
  article.querySelectorAll(`[data-flow="${number}"]`).forEach((mark) => {
    mark.classList.add("on");
    if (mark instanceof SVGElement) mark.parentNode.append(mark); // on top of the others
  });
  const crosses = (link) => (path) => path.nodes.some((node, hop) => node === link.from && path.nodes[hop + 1] === link.to);
  article.querySelectorAll("[data-link]").forEach((mark) => {
    mark.classList.toggle("on", flow.paths.some(crosses(run.links[mark.dataset.link])));
  });
}

function pathItem(path) {
  const item = document.createElement("li");
  const rate = document.createElement("b");
  rate.textContent = path.rate === "-" ? "" : `${path.rate} `;
  item.append(rate, path.nodes.join(" → "));
  return item;
}

function addTooltips(article, run) {
  const texts = { flow: (n) => run.flows[n].name, link: (n) => run.links[n].text, node: (n) => run.nodes[n] };
  for (const [kind, text] of Object.entries(texts)) {
    for (const mark of article.querySelectorAll(`svg [data-${kind}]`)) {
      const title = document.createElementNS(mark.namespaceURI, "title");
      title.textContent = text(mark.dataset[kind]);
      mark.append(title);
    }
  }
}

function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  table.querySelectorAll("[aria-sort]").forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const collator = new Intl.Collator(undefined, { numeric: true });
  const order = (first, second) => {
    const a = first.cells[heading.cellIndex];
    const b = second.cells[heading.cellIndex];
    const x = a.dataset.value;
    const y = b.dataset.value;
    if (x === undefined) return sign * collator.compare(a.textContent, b.textContent);
    if (x === y) return 0;
    if (x === "") return 1; // what is unknown goes last
    if (y === "") return -1;
    return sign * (x - y);
  };
  const body = table.tBodies[0];
  [...body.rows].sort(order).forEach((row) => body.append(row));
}

function filterFlows(article, word) {
  for (const row of article.querySelectorAll(".flows tbody tr")) {
    row.hidden = ![...row.cells].slice(0, 3).some((cell) => cell.textContent.toLowerCase().includes(word.toLowerCase()));
  }
}

articles.forEach((article, number) => {
  const run = runs[number];
  addTooltips(article, run);
  article.querySelector("select").addEventListener("change", (event) => follow(run.flows[event.target.value]?.name));
  article.querySelector("input").addEventListener("input", (event) => filterFlows(article, event.target.value));
  article.addEventListener("click", ({ target }) => {
    const heading = target.closest(".rows th");
    if (heading) sortBy(heading);
    const mark = target.closest("[data-flow]");
    if (!mark) return;
    const { name } = run.flows[mark.dataset.flow];
    follow(name === followed ? null : name);
    if (followed !== null && mark.matches("tr")) article.querySelector(".map").parentNode.scrollIntoView({ behavior: "smooth" });
  });
});
tabs.forEach((tab, number) => tab.addEventListener("click", () => show(number)));
document.querySelectorAll("#summary a").forEach((link, number) => link.addEventListener("click", () => show(number)));
if (articles.length) show(Math.max(0, articles.findIndex((article) => `#${article.id}` === location.hash)));
