// Fetches the page again every second, and replaces the parts of it that have changed.

const INTERVAL_MS = 1000;
const PATIENCE_MS = 10_000;

/** @returns {Promise<void>} */
async function refresh() {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(location.href, { headers: { Accept: "text/html" }, signal });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  const parts = fresh.querySelectorAll("main > *");
  document.querySelectorAll("main > *").forEach((old, index) => {
    if (!old.isEqualNode(parts[index])) old.replaceWith(parts[index]);
  });
  document.title = fresh.title;
}

/**
 * Old figures must not pass for current ones.
 * @param {Date | null} since When the mount last answered, if it no longer does.
 * @returns {void}
 */
function showSilence(since) {
  const notice = /** @type {HTMLElement} */ (document.getElementById("silence"));
  notice.hidden = since === null;
  if (since === null) return;
  notice.textContent = `The mount does not answer. This is how it was at ${since.toLocaleString()}.`;
  document.title = "No answer · rackfs";
}

/**
 * @param {Date} answered When the mount last did.
 * @returns {Promise<void>}
 */
async function follow(answered) {
  try {
    await refresh();
    answered = new Date();
    showSilence(null);
  } catch {
    showSilence(answered);
  }
  setTimeout(follow, INTERVAL_MS, answered);
}

setTimeout(follow, INTERVAL_MS, new Date());
