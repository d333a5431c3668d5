// Runs once, when the app's page is first drawn.

// Panel puts choices in the URL, but does not hear Back and Forward.
addEventListener("popstate", () => location.reload());

// Bokeh lays the whole page out again for each title that changes. Once for all of the server's changes is enough.
for (const root of Bokeh.index) {
  const layOut = root.invalidate_layout?.bind(root);
  let due = false;
  root.invalidate_layout = layOut && (() => {
    if (!due) queueMicrotask(() => { due = false; layOut(); });
    due = true;
  });
}
