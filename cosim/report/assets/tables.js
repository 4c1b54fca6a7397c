// A click on a heading sorts a list by that column. The folded rows take part.
"use strict";
{
  const NUMBER = /^(?:over )?(-?[\d,]+(?:\.\d+)?(?:e[-+]?\d+)?)(?:$|\s)/;
  const byName = new Intl.Collator("en", { numeric: true }).compare;
  const isEmpty = (text) => text === "" || text === "–";
  // "1,388 ± 4" and "0.4 (0 to 1.1)" sort by their means.
  const numberIn = (text) => Number(NUMBER.exec(text)?.[1].replaceAll(",", ""));

  const sort = (body, column, sign) => {
    const rows = [...body.rows].map((row) => ({ row, text: row.cells[column].textContent }));
    const filled = rows.filter(({ text }) => !isEmpty(text));
    const isNumeric = filled.every(({ text }) => NUMBER.test(text));
    const compare = isNumeric ? (a, b) => numberIn(a) - numberIn(b) : byName;
    filled.sort((a, b) => sign * compare(a.text, b.text));
    const shown = body.querySelectorAll("tr:not(.folded)").length;
    [...filled, ...rows.filter(({ text }) => isEmpty(text))].forEach(({ row }, place) => {
      row.classList.toggle("folded", place >= shown);
      body.append(row);
    });
  };

  for (const table of document.querySelectorAll(".list table")) {
    const headings = table.tBodies[0].rows.length > 1 ? [...table.tHead.rows[0].cells] : [];
    headings.forEach((heading, column) => {
      const button = document.createElement("button");
      button.append(...heading.childNodes);
      heading.append(button);
      button.onclick = () => {
        const wasAscending = heading.getAttribute("aria-sort") === "ascending";
        headings.forEach((each) => each.removeAttribute("aria-sort"));
        heading.setAttribute("aria-sort", wasAscending ? "descending" : "ascending");
        sort(table.tBodies[0], column, wasAscending ? -1 : 1);
      };
    });
  }
}
