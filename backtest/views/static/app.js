// Runs once, when the app's page is first drawn.

// Panel puts choices in the URL, but does not hear Back and Forward.
addEventListener("popstate", () => location.reload());

// A link in a table or a search changes the URL's query, which the server hears, so that the page need not load again.
addEventListener("click", (event) => {
  const link = event.composedPath().find((element) => element.matches?.("a[href^='?']"));
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  Bokeh.documents[0].roots().find((root) => root.type.endsWith("Location")).search = link.getAttribute("href");
  scrollTo(0, 0);
});

// Without its server, the page would show the old numbers under new choices.
Bokeh.documents[0].on_event("connection_lost", () => {
  if (document.querySelector(".offline")) return;
  for (const element of document.body.children) element.inert = true;
  document.body.insertAdjacentHTML("afterbegin", `<p class="warning offline" role="alert">The server has stopped, so
    this page can no longer change. Start it again, and reload the page.</p>`.replace(/\s+/g, " "));
});

// Bokeh lays the whole page out again for each text that changes. Once for all of the server's changes is enough.
for (const root of Bokeh.index) {
  const layOut = root.invalidate_layout?.bind(root);
  let due = false;
  root.invalidate_layout = layOut && (() => {
    if (!due) queueMicrotask(() => { due = false; layOut(); });
    due = true;
  });
}
