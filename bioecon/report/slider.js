const range = document.getElementById("rate");
range.parentElement.hidden = false;
function show() {
  for (const frame of document.querySelectorAll("[data-frame]")) {
    frame.classList.toggle("chosen", frame.dataset.frame === range.value);
  }
  range.setAttribute("aria-valuetext", document.querySelector("output .chosen").textContent);
}
range.addEventListener("input", show);
show();
