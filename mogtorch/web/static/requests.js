// Asking the server, so that an older reply never replaces a newer one.

// An edit waits this many milliseconds for the reply to the one before, and then overtakes it.
const PATIENCE = 250;

export async function post(route, body, signal) {
  let response;
  try {
    response = await fetch(`api/${route}`, { method: "POST", body, signal });
  } catch {
    throw new Error("the server does not answer; start mogtorch assess again");
  }
  const reply = await response
    .json()
    .catch(() => ({ error: `the server failed (${response.status})` }));
  if (reply.error) throw new Error(reply.error);
  return reply;
}

// Runs one job at a time, and skips all but the newest of those that wait.
export class Newest {
  #running = null;
  #waiting = null;
  #timer = null;

  // A job takes an abort signal, and must change nothing once that is aborted.
  run(job) {
    this.#waiting = job;
    if (!this.#running) this.#next();
    else this.#timer ??= setTimeout(() => this.#next(), PATIENCE);
  }

  get busy() {
    return this.#waiting !== null;
  }

  cancel() {
    this.#waiting = null;
    this.#next();
  }

  async #next() {
    const job = this.#waiting;
    clearTimeout(this.#timer);
    this.#running?.abort();
    this.#timer = this.#waiting = this.#running = null;
    if (!job) return;
    const own = (this.#running = new AbortController());
    try {
      await job(own.signal);
    } finally {
      if (this.#running === own) this.#next();
    }
  }
}
