// Written from docs/protocol.md alone, to show that it is enough. Run `npm ci`, then `node gaussian.mjs ADDRESS`.
import { Builder, ByteBuffer } from "flatbuffers";
import { Reply } from "zeromq";

function* model() {
  const mu = yield sample(normal(1, Math.sqrt(5)), "mu");
  yield observe(normal(mu, Math.sqrt(2)), "y");
  yield observe(normal(mu, Math.sqrt(2)), "y");
  return mu;
}

const [HANDSHAKE, HANDSHAKE_RESULT, RESET, COMMANDS, REPORT] = [1, 2, 11, 12, 13];
const [SAMPLE, OBSERVE, RETURN, FAILURE] = [0, 1, 4, 5];
const [REAL, TEXT] = [1, 3];
const [EXTENSION, CAPACITY] = ["ppx-batch/1", 10000];

const normal = (loc, scale) => ({ family: "Normal", parameters: { loc, scale } });
const sample = (distribution, name) => ({ kind: SAMPLE, name, waits: true, ...distribution });
const observe = (distribution, name) => ({ kind: OBSERVE, name, ...distribution });

function readTable(bytes, start) {
  const field = (slot, absent, read) => {
    const offset = bytes.__offset(start, 4 + 2 * slot);
    return offset ? read(start + offset) : absent;
  };
  const vector = (width, read) => (slot) => field(slot, [], (at) => {
    const [first, length] = [bytes.__vector(at), bytes.__vector_len(at)];
    // The library checks no bounds, so a damaged length could exhaust memory.
    if (length < 0 || first + width * length > bytes.capacity()) throw new RangeError("damaged vector");
    return Array.from({ length }, (_, i) => read(first + width * i));
  });
  const uints = vector(4, (at) => bytes.readUint32(at)), doubles = vector(8, (at) => bytes.readFloat64(at));
  return {
    uints, doubles,
    ubyte: (slot) => field(slot, 0, (at) => bytes.readUint8(at)),
    uint: (slot) => field(slot, 0, (at) => bytes.readUint32(at)),
    string: (slot) => Buffer.from(vector(1, (at) => bytes.readUint8(at))(slot)).toString(),
    table: (slot) => field(slot, null, (at) => readTable(bytes, bytes.__indirect(at))),
  };
}

// A value is a Builder type and a function that builds it, because children must be written before their parent.
const scalar = (type) => (value) => ({ type, build: () => Number(value) });
const [ubyte, uint, double] = ["Int8", "Int32", "Float64"].map(scalar);
const string = (text) => ({ type: "Offset", build: (builder) => builder.createString(text) });
const vector = (items, width = 4) => ({ type: "Offset", build(builder) {
  const built = items.map((item) => item.build(builder));
  builder.startVector(width, items.length, width);
  for (let i = items.length - 1; i >= 0; i--) builder[`add${items[i].type}`](built[i]);
  return builder.endVector();
} });
const table = (fields) => ({ type: "Offset", build(builder) {
  const built = Object.entries(fields).map(([slot, field]) => [Number(slot), field.type, field.build(builder)]);
  builder.startObject(Math.max(-1, ...built.map(([slot]) => slot)) + 1);
  for (const [slot, type, value] of built) builder[`addField${type}`](slot, value, 0);
  return builder.endObject();
} });
function message(type, fields) {
  const builder = new Builder();
  builder.finish(table({ 0: ubyte(type), 1: table(fields) }).build(builder));
  return builder.asUint8Array();
}

function step(execution, answer) {
  try {
    const { done, value } = execution.next(answer);
    return done ? { kind: RETURN, form: REAL, value } : value;
  } catch (error) {
    return { kind: FAILURE, form: TEXT, value: String(error) };
  }
}

let session = null;

function obey(commands) {
  const token = commands.uint(0), size = commands.uint(1);
  if (size) session = { token, size, maxEvents: commands.uint(3), alive: new Map(), known: new Map() };
  if (session?.token !== token) throw new Error("these commands belong to another session");
  const { alive, known, maxEvents } = session;
  const sites = [], executions = [], indices = [], data = [], texts = [];

  function advance(id, answer) {
    if (!alive.has(id)) throw new Error(`execution ${id} is not paused`);
    for (let count = 0; count < maxEvents; count++) {
      const { kind, name = "", waits = false, family = "", parameters = {}, form = 0, value } =
        step(alive.get(id), answer);
      const key = JSON.stringify([kind, name, waits, family, Object.keys(parameters), form]);
      if (!known.has(key)) {
        known.set(key, known.size);
        sites.push(table({
          0: ubyte(kind), 2: string(name), 3: ubyte(kind === SAMPLE), 4: ubyte(waits), 5: string(family),
          6: vector(Object.keys(parameters).map((parameter) => table({ 0: string(parameter) }))), 7: ubyte(form),
        }));
      }
      executions.push(uint(id));
      indices.push(uint(known.get(key)));
      data.push(...Object.values(parameters).map(double));
      if (form === REAL) data.push(double(value));
      if (form === TEXT) texts.push(string(value));
      if (kind === RETURN || kind === FAILURE) alive.delete(id);
      if (waits || !alive.has(id)) return;
      answer = undefined;
    }
    throw new Error(`execution ${id} emitted more than ${maxEvents} events without a pause`);
  }

  for (const id of commands.uints(4)) alive.delete(id);
  for (const id of commands.uints(8)) {
    if (id >= session.size || alive.has(id) || alive.size >= CAPACITY) throw new Error(`cannot start execution ${id}`);
    alive.set(id, model());
    advance(id);
  }
  const resume = commands.uints(10), values = commands.doubles(11);
  if (values.length !== resume.length) throw new Error("every draw is a scalar, so each resume needs one value");
  resume.forEach((id, i) => advance(id, values[i]));
  return { 4: vector(sites), 5: vector(executions), 6: vector(indices), 7: vector(data, 8), 8: vector(texts) };
}

function respond(frame) {
  try {
    const bytes = new ByteBuffer(frame), root = readTable(bytes, bytes.__indirect(0));
    const type = root.ubyte(0), body = root.table(1);
    if (type === COMMANDS && body) return message(REPORT, { 1: uint(CAPACITY), ...obey(body) });
    if (type !== HANDSHAKE) return message(RESET, {});
    const name = body.string(0).split(" ").includes(EXTENSION) ? `node ${EXTENSION}` : "node";
    session = null;
    return message(HANDSHAKE_RESULT, { 0: string(name), 1: string("gaussian") });
  } catch (error) {
    const damaged = error instanceof RangeError || error instanceof TypeError;
    return damaged ? message(RESET, {}) : message(REPORT, { 0: string(error.message), 1: uint(CAPACITY) });
  }
}

const socket = new Reply();
await socket.bind(process.argv.at(-1));
for await (const [frame] of socket) await socket.send(respond(frame));
