// The WebSocket, which comes back by itself.

const SILENT_MS = 4000; // health comes twice a second
const TRY_AGAIN_LATER = 1013;

export class Socket {
  up = false;
  full = false; // the server has as many pages as it allows
  lostAt = performance.now();
  #channel = null;
  #heardAt = 0;
  #tickedAt = 0;
  #patienceMs = SILENT_MS;

  constructor(onMessage, onDown) {
    this.onMessage = onMessage;
    this.onDown = onDown;
    this.#open();
    setInterval(() => this.#tick(), 1000);
  }

  send(message) {
    if (this.up) this.#channel.send(JSON.stringify(message));
  }

  #open() {
    const address = new URL("socket", import.meta.url);
    address.protocol = address.protocol.replace("http", "ws");
    const channel = (this.#channel = new WebSocket(address));
    this.#heardAt = this.#tickedAt = performance.now();
    channel.binaryType = "arraybuffer";
    channel.onmessage = ({ data }) => {
      [this.up, this.full, this.#heardAt, this.#patienceMs] = [
        true,
        false,
        performance.now(),
        SILENT_MS,
      ];
      this.onMessage(typeof data === "string" ? JSON.parse(data) : unpack(data));
    };
    channel.onclose = ({ code }) => {
      this.full = code === TRY_AGAIN_LATER;
      this.#drop();
    };
  }

  #drop() {
    this.#channel.onmessage = this.#channel.onclose = null;
    this.#channel.close();
    this.#channel = null;
    if (this.up) this.lostAt = this.#heardAt;
    this.up = false;
    this.onDown();
  }

  #tick() {
    const now = performance.now();
    // If this page was itself held up, its messages are still waiting to be read.
    const punctual = now - this.#tickedAt < 2000;
    this.#tickedAt = now;
    if (!this.#channel) {
      this.#open();
    } else if (punctual && now - this.#heardAt > this.#patienceMs) {
      // A cut cable closes nothing. A slow link gets longer for each new try.
      this.#patienceMs = Math.min(2 * this.#patienceMs, 16000);
      this.#drop();
    }
    if (!this.up) this.onDown();
  }
}

/** A length, a JSON header of that length, and the body. */
function unpack(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  return { ...header, body: new Uint8Array(buffer, 4 + length) };
}
