// Only adds progress, and sends packs one by one. The forms work without it.

function say(form, text, className = "") {
  Object.assign(form.querySelector("[role=status]"), { textContent: text, className });
}

function upload(form, file, onProgress) {
  return new Promise((resolve, reject) => {
    const [request, body] = [new XMLHttpRequest(), new FormData()];
    body.append("pack", file);
    request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    request.onerror = () => reject(new Error("The connection broke. What came is kept: hand it in again."));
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
}

document.querySelector("#hand-in form")?.addEventListener("submit", handIn);
document.querySelector("#take form")?.addEventListener("submit", ({ target }) => {
  say(target, "Packing. A large pack can take a few minutes.");
  target.querySelector("button").disabled = true;
});
addEventListener("pageshow", (event) => event.persisted && location.reload());
