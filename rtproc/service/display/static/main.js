// Puts the page together. Messages only change what is held; drawing waits for the screen's next frame.

import { Choices, TRUSTS } from "./choices.js";
import { showHealth, showLinkDown } from "./health.js";
import { Inspector } from "./inspector.js";
import { Panel } from "./panel.js";
import { Readout } from "./readout.js";
import { Socket } from "./socket.js";
import { Holdings } from "./sweeps.js";
import { Viewport, listen } from "./viewport.js";
import { $, element, tiltText } from "./words.js";

const send = (message) => socket.send(message);
const [choices, viewport] = [new Choices(), new Viewport(redraw)];
const [readout, inspector] = [new Readout(send), new Inspector(send)];
const panels = [0, 1, 2, 3].map(makePanel);
let catalogue = null;
let holdings = new Holdings();
let arriving = holdings; // differs from `holdings` between a reconnection and its first frame
let latest = null; // the newest ray, as health gives it
let pointer = null;
let asked = "";
let tiltsShown = "";
let layout = "";
let undrawn = 0;
let due = false;

const handlers = {
  hello(message) {
    if (catalogue && catalogue.version !== message.version) return location.reload();
    [catalogue, arriving, asked, undrawn] = [message, new Holdings(), "", 0];
    readout.forget();
    inspector.forget();
    ask();
  },
  rows: (message) => arriving.takeRows(message),
  frame(message) {
    holdings = arriving;
    holdings.takeFrame(message);
    undrawn++;
    if (message.available) ask();
    redraw();
  },
  health(message) {
    latest = message.latest;
    showHealth(message);
    showTilts();
    redraw();
  },
  probe: (message) => readout.take(message),
  profile: (message) => inspector.takeProfile(message),
  watching: (message) => inspector.takeWatching(message),
  spectrum: (message) => inspector.takeSpectrum(message),
};
const socket = new Socket(
  (message) => handlers[message.type](message),
  () => (showLinkDown(socket), readout.forget()),
);

function ask() {
  const view = {
    type: "view",
    panels: choices.panels(catalogue, arriving.available),
    tilt: choices.tilt,
    trust: choices.trust !== "off",
  };
  if (asked !== (asked = JSON.stringify(view))) send(view);
  for (const [group, value] of [
    ["#trust", choices.trust],
    ["#count", String(choices.count)],
  ]) {
    for (const button of $(group).children) button.ariaPressed = button.value === value;
  }
  showTilts();
}

function choose(change) {
  if (!catalogue) return;
  change();
  choices.write(choices.panels(catalogue, holdings.available));
  ask();
  redraw();
}

function makePanel(index) {
  const set = (field) =>
    choose(() => {
      choices.write(choices.panels(catalogue, holdings.available));
      Object.assign(choices.fields[index], field);
    });
  const panel = new Panel(
    (name) => set({ name, limits: null }),
    (limits) => set({ limits }),
  );
  listen(panel.plot, viewport, {
    hover(spot) {
      pointer = spot && { index, spot };
      redraw();
    },
    click(spot) {
      inspector.pick(viewport.projection.toWorld(...spot), viewport.family, index);
      pointer = null; // the panels may move to make room
      redraw();
    },
  });
  return panel;
}

function redraw() {
  if (!due) requestAnimationFrame(draw);
  due = true;
}

function draw() {
  due = false;
  // The server sends no more than a few frames ahead of this, so a slow page skips frames.
  for (; undrawn > 0; undrawn--) send({ type: "drawn" });
  const shown = panels.slice(0, holdings.panels.length);
  if (!shown.length) return;
  arrange(shown);
  const { clientWidth: width, clientHeight: height } = shown[0].plot;
  if (!width || !height) return;
  viewport.update(holdings, width, height, shown.length);
  const { projection, map, reachKm } = viewport;
  const scene = {
    catalogue,
    holdings,
    projection,
    map,
    reachKm,
    trust: choices.trust,
    nowMs: latest?.time_ms,
  };
  const hovered = pointer && projection.toWorld(...pointer.spot);
  const corner = pointer && panels[pointer.index].plot.getBoundingClientRect();
  const current = socket.up && holdings === arriving;
  if (current) inspector.update(catalogue, holdings, projection);
  shown.forEach((panel, index) => {
    panel.draw(scene, holdings.panels[index], holdings.sheets(index));
    panel.mark("cursor", projection, index === pointer?.index ? null : hovered);
    panel.mark("pick", projection, inspector.place);
  });
  for (const sweep of holdings.sweeps.values()) sweep.touched.clear();
  const gate = current && hovered && holdings.locate(pointer.index, projection.aim(...hovered));
  readout.aim(
    gate
      ? {
          ...gate,
          catalogue,
          shown: holdings.panels.map(({ name }) => name),
          x: corner.left + pointer.spot[0],
          y: corner.top + pointer.spot[1],
        }
      : null,
  );
}

/** Takes the number of columns that gives the largest pictures. */
function arrange(shown) {
  const grid = $("#panels");
  const shape =
    (holdings.sweeps.get(holdings.newest)?.family ?? viewport.family) === "ppi" ? 1.15 : 2.2;
  const size = (columns) =>
    Math.min(
      grid.clientWidth / columns / shape,
      grid.clientHeight / Math.ceil(shown.length / columns),
    );
  const columns = shown
    .map((_, index) => index + 1)
    .reduce((best, other) => (size(other) > size(best) ? other : best));
  if (layout === (layout = `${shown.length}/${columns}`)) return;
  grid.style.gridTemplateColumns = `repeat(${columns}, minmax(0, 1fr))`;
  grid.replaceChildren(...shown.map(({ root }) => root));
}

function showTilts() {
  const missing = choices.tilt && !holdings.tilts.some((tilt) => choices.isTilt(tilt));
  const tilts = [null, ...holdings.tilts, ...(missing ? [choices.tilt] : [])];
  if (tiltsShown !== (tiltsShown = JSON.stringify(tilts))) {
    $("#tilts").replaceChildren(
      ...tilts.map((tilt) =>
        Object.assign(element("button", "", tilt ? tiltText(...tilt) : "Live"), {
          title: tilt ? "Stay on this tilt (↑ ↓)" : "Follow the antenna (L)",
          onclick: () => choose(() => (choices.tilt = tilt)),
        }),
      ),
    );
  }
  tilts.forEach((tilt, index) => {
    const button = $("#tilts").children[index];
    const pressed = String(tilt ? choices.isTilt(tilt) : !choices.tilt);
    if (button.ariaPressed !== pressed) button.ariaPressed = pressed;
    const here =
      tilt &&
      latest &&
      !latest.whole &&
      tilt[0] === latest.family &&
      Math.abs(tilt[1] - latest.angle_deg) < 0.1;
    button.classList.toggle("scanning", Boolean(here));
  });
}

function stepTilt(step) {
  const { tilts } = holdings;
  const now = tilts.findIndex((tilt) => choices.isTilt(tilt));
  choices.tilt = tilts[now < 0 ? 0 : Math.min(Math.max(now + step, 0), tilts.length - 1)] ?? null;
}

const zoom = (factor) => viewport.projection && viewport.move(0, 0, factor);
const actions = {
  ...Object.fromEntries(
    [1, 2, 3, 4].map((count) => [count, () => choose(() => (choices.count = count))]),
  ),
  "+": () => zoom(1.5),
  "=": () => zoom(1.5),
  "-": () => zoom(1 / 1.5),
  0: () => viewport.fit(),
  f: () =>
    document.fullscreenElement
      ? document.exitFullscreen()
      : document.documentElement.requestFullscreen?.(),
  l: () => choose(() => (choices.tilt = null)),
  t: () =>
    choose(() => (choices.trust = TRUSTS[(TRUSTS.indexOf(choices.trust) + 1) % TRUSTS.length])),
  arrowup: () => choose(() => stepTilt(1)),
  arrowdown: () => choose(() => stepTilt(-1)),
  escape: () => (inspector.pick(null), redraw()),
};
addEventListener("keydown", (event) => {
  const action = actions[event.key.toLowerCase()];
  if (
    !action ||
    event.ctrlKey ||
    event.metaKey ||
    event.altKey ||
    event.target.closest("select, form")
  )
    return;
  event.preventDefault();
  action();
});
$("#count").onclick = $("#zoom").onclick = ({ target }) => actions[target.value]?.();
$("#trust").onclick = ({ target }) => target.value && choose(() => (choices.trust = target.value));
$("#close").onclick = actions.escape;
addEventListener("hashchange", () => choose(() => choices.read()));
new ResizeObserver(redraw).observe($("#panels"));
