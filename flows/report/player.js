"use strict";
// Plays one of several sounds of a recording, and switches between them at the same position.
// A sound's data-offset says where the recording starts in its file.

const SEEK_SECONDS = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, PageDown: -10, PageUp: 10 };

function setUpPlayer(player) {
  const figures = [...player.querySelectorAll("figure")];
  const sounds = [...player.querySelectorAll("audio")];
  const switches = [...player.querySelectorAll("[data-switch]")];
  const playButton = player.querySelector(".play");
  const slider = player.querySelector("input");
  const seconds = Number(player.dataset.seconds);
  const offsets = sounds.map((sound) => Number(sound.dataset.offset ?? 0));
  let heard = 0;

  const position = () => Math.min(Math.max(sounds[heard].currentTime - offsets[heard], 0), seconds);
  const isPlaying = () => !sounds[heard].paused;

  function draw() {
    if (position() >= seconds) sounds[heard].pause(); // a turn ends before its meeting's file does
    const clock = `${(Number(player.dataset.start) + position()).toFixed(1)} s`;
    player.style.setProperty("--played", position() / seconds);
    player.querySelector(".clock").textContent = clock;
    slider.value = position();
    slider.setAttribute("aria-valuetext", clock);
    // Replacing the label on every frame would swallow clicks on it.
    const label = isPlaying() ? "Pause" : "Play";
    if (playButton.textContent !== label) playButton.textContent = label;
    figures.forEach((figure, side) => figure.classList.toggle("heard", side === heard));
    switches.forEach((button, side) => button.setAttribute("aria-pressed", side === heard));
    player.classList.toggle("unplayable", Boolean(sounds[heard].error) || !sounds[heard].src);
  }

  function follow(sound) {
    draw();
    if (!sound.paused) requestAnimationFrame(() => follow(sound));
  }

  function hear(side, at, playing) {
    for (const sound of playing ? document.querySelectorAll("audio") : sounds) sound.pause();
    heard = side;
    sounds[side].currentTime = offsets[side] + Math.min(Math.max(at, 0), seconds);
    // It is refused after a quick second click, and where the file is missing, which draw() shows.
    if (playing && sounds[side].src) sounds[side].play().catch(draw);
    draw();
  }

  playButton.onclick = () => hear(heard, position() > seconds - 0.02 ? 0 : position(), !isPlaying());
  slider.max = seconds;
  slider.oninput = () => hear(heard, Number(slider.value), isPlaying());
  slider.onkeydown = (event) => {
    if (!(event.key in SEEK_SECONDS)) return;
    event.preventDefault();
    hear(heard, position() + SEEK_SECONDS[event.key], isPlaying());
  };
  sounds.forEach((sound, side) => {
    sound.onplay = () => follow(sound);
    sound.ontimeupdate = sound.onerror = draw; // a hidden tab draws no frames
    switches[side].onclick = () => hear(side, position(), isPlaying());
    const picture = figures[side]?.querySelector(".picture");
    picture?.addEventListener("click", (event) => {
      const box = picture.getBoundingClientRect();
      hear(side, (seconds * (event.clientX - box.left)) / box.width, true);
    });
  });
  draw();
  return hear;
}

document.querySelectorAll(".example").forEach(setUpPlayer);
