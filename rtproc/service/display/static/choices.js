// What the user has chosen. It lives in the address, so that a bookmark or a wall display keeps it:
// #fields=DBZH,ZDR:-1:4&tilt=ppi:0.5&trust=hatch

import { describe } from "./panel.js";

const USUAL = ["DBZH", "VRADH", "ZDR", "RHOHV", "KDP", "PHIDP", "WRADH"];
const FAMILIES = ["ppi", "rhi", "vertical", "pointing"];
export const TRUSTS = ["off", "dim", "hatch"];

const isNumber = (text) => text !== "" && Math.abs(text) <= 1e6;

export class Choices {
  constructor() {
    this.read();
  }

  read() {
    const given = new URLSearchParams(location.hash.slice(1));
    // A panel with no name takes a usual field that the radar has.
    const fields = given.get("fields")?.split(",").slice(0, 4) ?? ["", "", "", ""];
    this.count = fields.length;
    this.fields = Array.from({ length: 4 }, (_, panel) => {
      const [name, low, high] = (fields[panel] ?? "").split(":");
      const rises = isNumber(low) && isNumber(high) && high - low >= 1e-4;
      return { name, limits: rises ? [Number(low), Number(high)] : null };
    });
    const [family, angle] = (given.get("tilt") ?? "").split(":");
    this.tilt = FAMILIES.includes(family) && isNumber(angle) ? [family, Number(angle)] : null;
    this.trust = TRUSTS.includes(given.get("trust")) ? given.get("trust") : "off";
  }

  /** Fixes the fields as they are now shown, and writes the address. */
  write(panels) {
    this.fields.splice(0, panels.length, ...panels);
    const parts = [
      `fields=${panels.map(({ name, limits }) => [name, ...(limits ?? [])].join(":"))}`,
    ];
    if (this.tilt) parts.push(`tilt=${this.tilt.join(":")}`);
    if (this.trust !== "off") parts.push(`trust=${this.trust}`);
    history.replaceState(null, "", `#${parts.join("&")}`);
  }

  panels(catalogue, available) {
    const chosen = this.fields.slice(0, this.count);
    const measured = Object.keys(catalogue.fields).filter(
      (name) => !catalogue.fields[name].qualifies.length,
    );
    const spare = [...new Set([...USUAL, ...measured])]
      .filter((name) => !chosen.some((field) => field.name === name))
      .sort((a, b) => available.includes(b) - available.includes(a));
    return chosen.map((field) =>
      describe(catalogue, field.name) ? field : { name: spare.shift(), limits: null },
    );
  }

  isTilt([family, angleDeg]) {
    return this.tilt?.[0] === family && Math.abs(this.tilt[1] - angleDeg) < 0.1;
  }
}
