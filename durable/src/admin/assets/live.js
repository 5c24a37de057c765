// Every page works without this file. It adds live refresh, confirmations and a search key.
"use strict";

const one = (selector) => document.querySelector(selector);

document.addEventListener("submit", (event) => {
  const question = event.target.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

document.addEventListener("keydown", (event) => {
  const typing = event.target.matches("input, textarea, select");
  if (event.key === "/" && !typing && !event.ctrlKey && !event.metaKey && one("#search")) {
    event.preventDefault();
    one("#search").focus();
  }
});

one("[data-back]")?.addEventListener("click", (event) => {
  if (history.length < 2) return;
  event.preventDefault();
  history.back();
});

// A plan is only good for the form that it was made from.
one("#rerun")?.addEventListener("input", () => one("#plan").replaceChildren());

// A link from another site arrives without the strict cookie; a request from this page has it.
if (one("#login")) {
  const next = one("#login").elements.next.value;
  fetch(next, { method: "HEAD" }).then((response) => response.ok && location.replace(next), () => {});
}

// Reloading should not announce an action again.
const address = new URL(location);
if (address.searchParams.has("done")) {
  address.searchParams.delete("done");
  history.replaceState(null, "", address);
}

const FOCUSABLE = "a, button, summary";
const regions = [...document.querySelectorAll("[data-live]")];
const served = new Map(regions.map((region) => [region, region.innerHTML]));
let pressed = false;
for (const name of ["pointerdown", "pointerup", "pointercancel"]) {
  document.addEventListener(name, () => (pressed = name === "pointerdown"));
}

function isInUse(region) {
  const selection = getSelection();
  const fields = [...region.querySelectorAll("input:not([type=hidden]), textarea")];
  return (
    pressed ||
    (!selection.isCollapsed && selection.containsNode(region, true)) ||
    fields.some((field) => field === document.activeElement || field.value !== field.defaultValue)
  );
}

// Swaps in the new content, and keeps what was open, scrolled and focused.
function update(region, fresh) {
  if (!fresh || fresh.innerHTML === served.get(region) || isInUse(region)) return;
  served.set(region, fresh.innerHTML);
  const identity = (element) => element.id || element.getAttribute("href") || element.closest("details")?.id;
  const focused = region.contains(document.activeElement) && identity(document.activeElement);
  const open = [...region.querySelectorAll("details[open]")].map((details) => details.id);
  const scrolled = [...region.querySelectorAll("pre")].filter((pre) => pre.scrollTop > 0);
  const offsets = new Map(scrolled.map((pre) => [pre.textContent, pre.scrollTop]));
  region.replaceChildren(...fresh.childNodes);
  for (const id of open) document.getElementById(id)?.setAttribute("open", "");
  for (const pre of offsets.size ? region.querySelectorAll("pre") : []) pre.scrollTop = offsets.get(pre.textContent) ?? 0;
  if (focused) {
    [...region.querySelectorAll(FOCUSABLE)].find((each) => identity(each) === focused)?.focus({ preventScroll: true });
  }
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(35000) });
  if (response.status === 401) return location.reload();
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const region of regions) update(region, page.getElementById(region.id));
}

async function keepFresh(button) {
  let failing = false;
  const isOn = () => sessionStorage.getItem("durable-live") !== "off";
  const show = () => {
    button.setAttribute("aria-pressed", isOn());
    button.classList.toggle("bad", isOn() && failing);
    button.textContent = !isOn() ? "Not live" : failing ? "Out of date" : "Live";
  };
  button.hidden = false;
  button.addEventListener("click", () => {
    sessionStorage.setItem("durable-live", isOn() ? "off" : "on");
    show();
  });
  for (let pause = 1000; ; ) {
    show();
    await new Promise((wake) => setTimeout(wake, pause));
    if (document.hidden || !isOn()) continue;
    const began = performance.now();
    failing = await refresh().then(() => false, () => true);
    // A page that is slow to make is asked for less often, so that watching does not add to the trouble.
    pause = Math.min(30000, Math.max(2000, 10 * (performance.now() - began)));
  }
}

if (regions.length) keepFresh(one("#live"));
