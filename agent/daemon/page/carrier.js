// Only adds progress, sends packs one by one, and follows a download. The forms work without it.

const LOOK_MS = 700;

function say(form, text, className = "") {
  Object.assign(form.querySelector("[role=status]"), { textContent: text, className });
}

function upload(form, file, onProgress) {
  return new Promise((resolve, reject) => {
    const [request, body] = [new XMLHttpRequest(), new FormData()];
    body.append("pack", file);
    request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    request.onerror = () => reject(new Error("The connection broke. Keep the pack, and hand it in again."));
    request.onload = () => (request.status === 200 ? resolve() : reject(new Error(request.response?.error ?? request.statusText)));
    request.open("POST", form.action);
    request.responseType = "json";
    request.setRequestHeader("Accept", "application/json");
    request.send(body);
  });
}

async function handIn(event) {
  event.preventDefault();
  const form = event.target;
  const [bar, button] = [form.querySelector("progress"), form.querySelector("button")];
  const files = [...form.elements.pack.files];
  const failures = [];
  let doneBytes = 0;
  bar.max = files.reduce((sum, file) => sum + file.size, 0) || 1;
  bar.hidden = false;
  button.disabled = true;
  for (const [place, file] of files.entries()) {
    await upload(form, file, (share) => {
      bar.value = doneBytes + share * file.size;
      say(form, `${share < 1 ? "Sending" : "Unpacking"} ${place + 1} of ${files.length}. Keep this page open.`);
    }).catch((error) => failures.push(`${file.name}: ${error.message}`));
    doneBytes += file.size;
  }
  if (!failures.length) return location.replace("./");
  say(form, `${files.length - failures.length} of ${files.length} handed in. ${failures.join(" ")}`, "bad");
  bar.hidden = true;
  button.disabled = false;
  form.scrollIntoView();
}

// The page is loaded anew when its next step changes, unless that would disturb a hand-in.
async function follow(step) {
  const text = await fetch("./?look").then((response) => response.text(), () => "");
  const now = new DOMParser().parseFromString(text, "text/html").querySelector("#next")?.dataset.step ?? step;
  const isBusy = document.querySelector("[type=file]").files.length || document.querySelector("button:disabled");
  if (now !== step && !isBusy) location.replace("./");
  else setTimeout(follow, LOOK_MS, step);
}

document.querySelector("#hand-in form")?.addEventListener("submit", handIn);
document.querySelector("#take")?.addEventListener("submit", ({ target }) => {
  say(target, "Packing. A large pack can take a few minutes.");
  target.querySelector("button").disabled = true;
});
const step = document.querySelector("#next")?.dataset.step;
if (["downloading", "broken"].includes(step)) setTimeout(follow, LOOK_MS, step);
history.scrollRestoration = "manual"; // the answer is at the top
addEventListener("pageshow", (event) => event.persisted && location.reload());
