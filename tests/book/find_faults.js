// Runs inside a page of the book, and lists what a reader would find broken.
async () => {
  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  const article = document.querySelector("article");
  const all = (selector, root = article) => [...root.querySelectorAll(selector)];
  const faults = [];
  const report = (kind, detail) => faults.push(`${kind}: ${detail.trim().slice(0, 100)}`);

  for (const math of all(".math")) {
    if (!math.querySelector("mjx-container")) report("unrendered mathematics", math.textContent);
  }
  // MathJax sets a command that it does not know in red.
  for (const error of all("mjx-merror, mjx-assistive-mml [mathcolor=red]")) {
    report("unrendered mathematics", error.title || error.textContent);
  }
  const prose = article.cloneNode(true);
  all("pre, code, script, style, mjx-container", prose).forEach((node) => node.remove());
  for (const tex of prose.textContent.match(/\$[^$\s][^$\n]*\$|\$\$|\\[a-zA-Z]{2,}|\\[([]/g) ?? []) {
    report("unrendered mathematics", tex);
  }

  for (const image of all("img")) {
    await image.decode().catch(() => report("broken image", image.src));
    // Sphinx puts the file's name where the author gave no text.
    if (!image.alt || /\.(png|svg)$/.test(image.alt)) report("no alt text", image.src);
  }

  // Parsing a page is slow, so that is done only to look for a place in it.
  const found = new Map();
  const documents = new Map();
  const parse = async (path) => new DOMParser().parseFromString(await (await fetch(path)).text(), "text/html");
  for (const link of all("a[href]", document).filter((link) => link.origin === location.origin)) {
    const [path, id] = [link.pathname, decodeURIComponent(link.hash.slice(1))];
    if (!found.has(path)) found.set(path, (await fetch(path, { method: "HEAD" })).ok);
    if (id && !documents.has(path)) documents.set(path, await parse(path));
    if (!found.get(path) || (id && !documents.get(path).getElementById(id))) report("broken link", link.href);
  }

  // Whatever is wider than the page must scroll inside a box of its own.
  const edge = Math.min(article.getBoundingClientRect().right, document.documentElement.clientWidth) + 1;
  const scrolls = (node) =>
    node !== article && (/auto|scroll/.test(getComputedStyle(node).overflowX) || scrolls(node.parentElement));
  for (const node of all("p, pre, table, img, code, a, mjx-container, mjx-math, .sig")) {
    const wide = node.checkVisibility({ visibilityProperty: true }) && node.getBoundingClientRect().right > edge;
    if (wide && !scrolls(node.parentElement)) report("too wide", node.textContent || node.outerHTML);
  }
  if (document.documentElement.scrollWidth > innerWidth) report("too wide", "the page scrolls sideways");
  return faults;
};
