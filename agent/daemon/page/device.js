// Keeps the page fresh. An old "you can leave" must never stay on the screen.

async function refresh() {
  const main = document.querySelector("main");
  const patience = new AbortController();
  setTimeout(() => patience.abort(), 5000);
  try {
    const response = await fetch("./", { signal: patience.signal });
    if (response.status === 401) return location.reload();
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
    if (!fresh.isEqualNode(main)) main.replaceWith(fresh);
  } catch {
    const banner = main.querySelector(".banner");
    banner.className = "banner bad";
    banner.textContent = "The device does not answer";
    main.className = "stale";
  }
  setTimeout(refresh, 1000);
}

setTimeout(refresh, 1000);
