// The values under the pointer. The server gives them exactly; the picture has only their colours.

import { beamPoint, destination } from "./geometry.js";
import { $, clock, element, fixed, kmText, unitText, valueText } from "./words.js";

export class Readout {
  #box = $("#readout");
  #wanted = null;
  #asked = null; // one question at a time, so that a slow link never falls behind the pointer
  #answered = "";

  constructor(send) {
    this.send = send;
  }

  forget() {
    [this.#wanted, this.#asked, this.#answered, this.#box.hidden] = [null, null, "", true];
  }

  /** `target` is a gate, with the `catalogue`, the names `shown` and the pointer's `x` and `y`. */
  aim(target) {
    this.#wanted = target;
    if (!target) [this.#box.hidden, this.#answered] = [true, ""];
    else if (key(target) === this.#answered) this.#place(target);
    else if (!this.#asked) {
      this.#asked = target;
      this.send({ type: "probe", scan: target.sweep.number, ray: target.ray, gate: target.gate });
    }
  }

  take({ values, trimmed }) {
    const asked = this.#asked;
    this.#asked = null;
    if (!asked || !this.#wanted) return;
    this.#answered = key(asked);
    this.#box.hidden = !values;
    if (values) this.#box.replaceChildren(...where(asked), ...what(asked, values, trimmed));
    Object.assign(this.#box.dataset, { ray: asked.ray, gate: asked.gate });
    this.#place(this.#wanted);
    this.aim(this.#wanted);
  }

  #place({ x, y }) {
    const [width, height] = [this.#box.offsetWidth, this.#box.offsetHeight];
    const gap = width / 12;
    const left = x + gap + width < innerWidth ? x + gap : Math.max(x - gap - width, 0);
    const top = Math.max(Math.min(y + gap, innerHeight - height - 4), 0);
    this.#box.style.transform = `translate(${Math.round(left)}px, ${Math.round(top)}px)`;
  }
}

const key = ({ sweep, ray, gate, shown }) => `${sweep.number}/${ray}/${gate}/${shown}`;

export function placeText({ sweep, ray, gate }) {
  const range = kmText(sweep.rangeKm(gate), sweep.gate_spacing_m);
  return `Az ${fixed(sweep.azimuth_deg[ray], 1)}°  El ${fixed(sweep.elevation_deg[ray], 1)}°  ${range}`;
}

function where({ sweep, ray, gate }) {
  const [groundKm, heightKm] = beamPoint(sweep.rangeKm(gate), sweep.elevation_deg[ray] ?? NaN);
  const lines = [`${fixed(heightKm, 2)} km above the radar, ${clock(sweep.time_ms[ray])} UTC`];
  const { latitude_deg: latitude, longitude_deg: longitude } = sweep.radar;
  if (latitude !== null && longitude !== null) {
    const [north, east] = destination(latitude, longitude, sweep.azimuth_deg[ray] ?? NaN, groundKm);
    lines.push(`${fixed(Math.abs(north), 3)}° ${north < 0 ? "S" : "N"}, ${fixed(Math.abs(east), 3)}° ${east < 0 ? "W" : "E"}`);
  }
  return [element("h2", "", placeText({ sweep, ray, gate })), ...lines.map((line) => element("p", "", line))];
}

function what({ catalogue: { fields, flags }, shown, sweep }, values, trimmed) {
  const has = (name) => Number.isFinite(values[name]);
  const cell = (className, name, prefix = "") => {
    const made = element("td", className, has(name) ? prefix + valueText(values[name], fields[name]) : "");
    if (has(name)) Object.assign(made.dataset, { field: name, value: values[name] });
    return made;
  };
  const unit = (name) => element("td", "unit", unitText(fields[name].units));
  const names = Object.keys(fields).filter((name) => name !== "FLAGS" && has(name));
  const measured = names.filter((name) => !fields[name].qualifies.length);
  const beside = measured.flatMap((name) => [fields[name].error, fields[name].confidence]);
  const indices = names.filter((name) => !measured.includes(name) && !beside.includes(name));
  const ordered = new Set([...shown.filter((name) => measured.includes(name)), ...measured]);
  const parts = [];
  if (ordered.size) {
    parts.push(element("h3", "", "Value ± standard error"), element("table", "", ...[...ordered].map((name) => {
      const { error, confidence } = fields[name];
      const doubtful = has(confidence) && values[confidence] < 0.5;
      return element(
        "tr", shown.includes(name) ? "shown" : "minor",
        element("td", "name", name), cell("value", name), cell("error", error, "± "), unit(name),
        cell(`confidence${doubtful ? " doubtful" : ""}`, confidence, "conf. "),
      );
    })));
  }
  if (indices.length) {
    const label = (name) => (fields[name].title.length > 34 && fields[name].stage !== "rain" ? name : fields[name].title);
    parts.push(element("h3", "", "Bias indices and quality"), element("table", "", ...indices.map((name) =>
      element("tr", "index", element("td", "name", label(name)), cell("value", name), unit(name)))));
  }
  const set = flags.filter(({ bit }) => values.FLAGS & bit);
  if (set.length) {
    parts.push(element("h3", "", "Flags"), element("ul", "", ...set.map(({ meaning }) => element("li", "", meaning))));
  }
  if (!parts.length) parts.push(element("h3", "", "No values"));
  else if (trimmed) parts.push(element("p", "", "Other fields of this tilt were dropped to save memory."));
  else if (!sweep.whole && ordered.size) parts.push(element("p", "", "Indices and confidence follow when the sweep ends."));
  return parts;
}
