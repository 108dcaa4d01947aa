// Talks to the set-up, one request at a time, so that an old answer never follows a newer one.
// An edit is kept in the browser's storage until it is answered, and is sent with its age. So a tap keeps its true
// time through a gap in the Wi-Fi, a restart of the set-up, or a reload.

const POLL_MILLISECONDS = 700;
const PATIENCE_MILLISECONDS = 10_000;
const UPLOAD_PATIENCE_MILLISECONDS = 300_000;
const OLDEST_EDIT_SECONDS = 86_400;
const OUTBOX = "surefix-setup-outbox";
const TOKEN = new URLSearchParams(location.search).get("token");

class Refusal extends Error {}

/** Return a path's address, with the page's token. */
export function addressOf(path, query = {}) {
  return `${path}?${new URLSearchParams(TOKEN ? { ...query, token: TOKEN } : query)}`;
}

export class Link {
  state = null; // as the set-up last told it
  stateAt = 0; // when that was, by performance.now()
  trouble = ""; // why it cannot be reached
  #outbox = storedOutbox();
  #waiting = new Map(); // an edit's key -> what to tell whether it was made
  #lastTurn = Promise.resolve();
  #listener;

  /** `listener` has `query()` for what the page is looking at, `onChange()`, `onRefusal` and `onNotes`. */
  constructor(listener) {
    this.#listener = listener;
  }

  get unsent() {
    return this.#outbox.map((entry) => entry.edit);
  }

  async pollForEver() {
    while (true) {
      await this.refresh();
      await new Promise((wake) => setTimeout(wake, POLL_MILLISECONDS));
    }
  }

  /** Send any edits that wait, or else ask for the state. */
  refresh() {
    return this.#inTurn(async () => {
      if (this.#outbox.length === 0 || this.state === null || this.trouble) {
        await this.#request("state", {});
      }
      while (this.#outbox.length > 0) {
        await this.#sendOldest();
      }
    });
  }

  /** Queue an edit. Resolves to whether it was made, which may be much later. */
  edit(edit) {
    const key = Math.random().toString(36).slice(2);
    this.#outbox.push({ edit: { ...edit, key }, madeAt: Date.now(), journal: this.state.journal });
    this.#store();
    const answered = new Promise((tell) => this.#waiting.set(key, tell));
    this.#listener.onChange();
    this.refresh();
    return answered;
  }

  /** Send a file or a command, once. Resolves to whether it was taken. */
  async post(path, body = "{}", query = {}) {
    const headers = { "Content-Type": "application/octet-stream" };
    const options = { method: "POST", body, headers };
    const isTaken = await this.#inTurn(() => this.#request(path, options, UPLOAD_PATIENCE_MILLISECONDS, query));
    if (!isTaken && this.trouble) {
      this.#listener.onRefusal("That was not sent. Try again once Surefix is back.");
    }
    return isTaken;
  }

  #inTurn(task) {
    this.#lastTurn = this.#lastTurn.then(async () => {
      try {
        await task();
        return true;
      } catch (error) {
        if (error instanceof Refusal) {
          this.#listener.onRefusal(error.message);
        } else {
          this.trouble = error.cause === "denied" ? error.message : "Surefix cannot be reached.";
        }
        return false;
      } finally {
        // Apart from this turn, so that a fault in drawing does not end the turns.
        queueMicrotask(() => this.#listener.onChange());
      }
    });
    return this.#lastTurn;
  }

  async #sendOldest() {
    const { edit, madeAt, journal } = this.#outbox[0];
    const age = Math.max((Date.now() - madeAt) / 1000, 0);
    let isMade = false;
    if (journal === this.state.journal && age < OLDEST_EDIT_SECONDS) {
      const headers = { "Content-Type": "application/json" };
      try {
        await this.#request("edit", { method: "POST", headers, body: JSON.stringify({ ...edit, age }) });
        isMade = true;
      } catch (error) {
        if (!(error instanceof Refusal)) {
          throw error;
        }
        this.#listener.onRefusal(error.message);
      }
    }
    this.#outbox.shift();
    this.#store();
    this.#waiting.get(edit.key)?.(isMade);
    this.#waiting.delete(edit.key);
  }

  async #request(path, options, patience = PATIENCE_MILLISECONDS, extra = {}) {
    const query = { ...this.#listener.query(), ...extra, version: this.state?.version ?? "" };
    const response = await fetch(addressOf(path, query), { ...options, signal: AbortSignal.timeout(patience) });
    if (response.status === 401 || response.status === 403) {
      throw new Error("Open the address that `surefix run` printed, or scan its code again.", { cause: "denied" });
    }
    if (!response.ok) {
      throw new Refusal((await response.text()).trim());
    }
    const state = await response.json();
    state.survey ??= this.state.survey;
    this.state = state;
    if (state.notes.length > 0) {
      this.#listener.onNotes(state.notes);
    }
    this.stateAt = performance.now();
    this.trouble = "";
  }

  #store() {
    try {
      localStorage.setItem(OUTBOX, JSON.stringify(this.#outbox));
    } catch {
      // Without storage, edits still wait in memory.
    }
  }
}

function storedOutbox() {
  try {
    return JSON.parse(localStorage.getItem(OUTBOX)) ?? [];
  } catch {
    return [];
  }
}
