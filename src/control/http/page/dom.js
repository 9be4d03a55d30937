// Builds elements. A string only ever becomes a text node, so no name can turn into markup.

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Leaves text alone that has not changed, or a screen reader would announce it again. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Leaves a node alone while its text is selected, so that it can be copied. */
export function refill(node, children) {
  const selection = getSelection();
  if (selection.isCollapsed || !node.contains(selection.anchorNode)) node.replaceChildren(...children);
}

/** `columns` maps each heading to a function from a row and its index to the cell's content. */
export function fillTable(table, rows, columns) {
  const headings = Object.keys(columns).map((heading) => element("th", "", heading));
  const cells = (row, index) =>
    Object.entries(columns).map(([heading, content]) => {
      const cell = element("td", "", ...[content(row, index)].flat());
      cell.dataset.column = heading;
      return cell;
    });
  refill(table, [
    element("thead", "", element("tr", "", ...headings)),
    element("tbody", "", ...rows.map((row, index) => element("tr", "", ...cells(row, index)))),
  ]);
}
