// Asks the worker for a snapshot each second, keeps the history, and fills in the page.

import { Chart } from "./chart.js";

const POLL_MS = 1000, PATIENCE_MS = 20000;
const RATE_WINDOW_MS = 4000; // shards report at their own moments, so a shorter one would jitter
const MOST_POINTS = 600;
const PRICE_MEMORY = 0.98; // the weight that a campaign's usual price keeps at each snapshot
const LEAST_PRICE = 0.0005; // any less is shown as zero
const COLOURS = ["blue", "green", "amber", "violet", "red", "teal"];
const PACED = ["on_pace", "ahead", "behind"];

const digits = (count) => new Intl.NumberFormat("en", { minimumFractionDigits: count, maximumFractionDigits: count });
const whole = digits(0).format, units = digits(2).format, price = digits(3).format;
const money = (micros) => (micros === null ? "–" : units(micros / 1e6));
const share = (part, all) => (all ? `${whole((100 * part) / all)}%` : "–");
const words = (state) => state.replaceAll("_", " ");
const committed = (account) => account.spend_micros + account.held_micros;
const byId = (id) => document.getElementById(id);

// Moments in order of time. When full it keeps every other one, so it always reaches back to the first.
class History {
  #moments = [];
  #gap = 0;

  add(time, values) {
    const moments = (this.#moments = this.#moments.filter((moment) => moment.time < time));
    if (moments.length > 1 && moments.at(-1).time - moments.at(-2).time < this.#gap) moments.pop();
    if (moments.length >= MOST_POINTS) {
      this.#moments = moments.filter((_, i) => i % 2 === 0);
      this.#gap = (time - moments[0].time) / this.#moments.length;
    }
    this.#moments.push({ time, values });
  }

  points(pick) {
    return this.#moments.map(({ time, values }) => [time, pick(values)]).filter(([, y]) => Number.isFinite(y));
  }
}

const accounts = new History(); // on the stream's clock
const rates = new History(); // on the wall clock
const spendChart = new Chart(byId("spend-chart"));
const priceChart = new Chart(byId("price-chart"));
const rateChart = new Chart(byId("rate-chart"));
const rows = new Map();
let usualPrices = new Map(); // by campaign, a mean that leans to recent prices
let recent = [];
let chosen = null;

function record(snapshot) {
  recent.push(snapshot);
  while (recent.length > 2 && snapshot.wall_ms - recent[1].wall_ms >= RATE_WINDOW_MS) recent.shift();
  if (recent.length > 1) rates.add(snapshot.wall_ms, { answered: rate("answered"), allocated: rate("allocated") });
  if (!snapshot.clock_ms) return;
  const point = (account) => ({
    spend: committed(account) / 1e6,
    plan: (account.planned_spend_micros ?? NaN) / 1e6,
    delivered: account.delivered,
    due: account.planned_impressions,
    price: account.price,
  });
  const campaigns = snapshot.campaigns.map((campaign) => [campaign.id, point(campaign)]);
  accounts.add(snapshot.clock_ms, new Map([[null, point(snapshot.total)], ...campaigns]));
  const usual = ({ id, price }) => PRICE_MEMORY * (usualPrices.get(id) ?? price) + (1 - PRICE_MEMORY) * price;
  usualPrices = new Map(snapshot.campaigns.map((campaign) => [campaign.id, usual(campaign)]));
}

// The campaigns whose budgets are scarcest, in the table's order so that their colours seldom change.
function scarcest(campaigns) {
  const priced = campaigns.filter(({ id, price }) => Math.max(price, usualPrices.get(id)) >= LEAST_PRICE);
  const highest = priced.toSorted((a, b) => usualPrices.get(b.id) - usualPrices.get(a.id)).slice(0, COLOURS.length);
  return priced.filter((campaign) => highest.includes(campaign)).map(({ id }) => id);
}

function rate(count) {
  const [first, last] = [recent[0], recent.at(-1)];
  return Math.max(0, (1000 * (last[count] - first[count])) / (last.wall_ms - first.wall_ms));
}

function showTiles({ total, answered, allocated }) {
  const tile = (id, figure, note) => {
    byId(id).querySelector("b").textContent = figure;
    byId(id).querySelector("p").textContent = note;
  };
  const held = total.held_micros ? `, and ${money(total.held_micros)} held` : "";
  const budgeted = total.unbudgeted_micros ? `${money(total.spend_micros - total.unbudgeted_micros)} from budgets ` : "";
  tile("spend", money(total.spend_micros), `${budgeted}of ${money(total.budget_micros)}${held}`);
  tile("pace", share(committed(total), total.planned_spend_micros), `of ${money(total.planned_spend_micros)} planned by now`);
  tile("revenue", money(total.value_micros), `${share(allocated, answered)} of impressions filled`);
  tile("rate", recent.length > 1 ? whole(rate("answered")) : "–", `${whole(answered)} answered in all`);
}

function showCharts({ campaigns, clock_ms }) {
  const of = (id, field) => accounts.points((values) => values.get(id)?.[field]);
  byId("scope").textContent = chosen ?? "All campaigns, by the stream's clock";
  const hasGoal = campaigns.some(({ id, goal }) => id === chosen && goal !== null);
  const [name, done, due] = hasGoal ? ["Delivered", "delivered", "due"] : ["Spent or held", "spend", "plan"];
  const account = hasGoal ? undefined : campaigns.find(({ id }) => id === chosen);
  const ahead = (account?.plan_ahead ?? []).map(({ time, spend_micros }) => [time, spend_micros / 1e6]);
  if (ahead.length) ahead.unshift([clock_ms, committed(account) / 1e6]);
  byId("spend-chart").querySelector("h2").textContent = `${hasGoal ? "Impressions" : "Spend"} against plan`;
  spendChart.show(
    [
      { name, colour: "blue", points: of(chosen, done), filled: true },
      { name: "Plan", colour: "faint", points: of(chosen, due), dashed: true },
      { name: "Plan ahead", colour: "green", points: ahead, dashed: true },
    ],
    { format: hasGoal ? whole : units },
  );
  const priced = chosen === null ? scarcest(campaigns) : [chosen];
  priceChart.show(
    priced.map((id, i) => ({ name: id, colour: COLOURS[i], points: of(id, "price") })),
    { format: price, ifEmpty: clock_ms ? "No budget has a price above zero" : undefined },
  );
  rateChart.show(
    [
      { name: "Answered", colour: "blue", points: rates.points((values) => values.answered), filled: true },
      { name: "Allocated", colour: "green", points: rates.points((values) => values.allocated), filled: true },
    ],
    { format: whole },
  );
}

function newRow(id) {
  const row = byId("row").content.firstElementChild.cloneNode(true);
  const button = row.querySelector("button");
  button.textContent = id;
  button.onclick = () => {
    chosen = chosen === id ? null : id;
    show(recent.at(-1));
  };
  return row;
}

function fillRow(row, campaign, depth) {
  const hasGoal = campaign.goal !== null;
  const [done, due, all] = hasGoal
    ? [campaign.delivered, campaign.planned_impressions, campaign.goal]
    : [committed(campaign), campaign.planned_spend_micros, campaign.budget_micros];
  const ofAll = (part) => `${Math.min(100, (100 * part) / (all || Infinity))}%`;
  const isPaced = PACED.includes(campaign.state);
  row.dataset.state = campaign.goal_at_risk ? "at_risk" : campaign.state;
  row.dataset.depth = depth;
  row.querySelector("button").setAttribute("aria-pressed", campaign.id === chosen);
  row.querySelector(".state").textContent = campaign.goal_at_risk ? "goal at risk" : words(campaign.state);
  row.querySelector(".bar").hidden = all === null;
  row.querySelector(".used").style.width = ofAll(done);
  row.querySelector(".planned").style.left = ofAll(due);
  row.querySelector(".planned").hidden = !isPaced;
  [
    money(campaign.spend_micros),
    money(campaign.budget_micros),
    isPaced && campaign.pacing_ratio !== null ? share(campaign.pacing_ratio, 1) : "–",
    price(campaign.price),
    hasGoal ? `${whole(campaign.delivered)} of ${whole(campaign.goal)}` : whole(campaign.wins),
  ].forEach((text, i) => (row.cells[3 + i].textContent = text));
}

// Rows are kept and changed in place, so that a click or the keyboard's focus survives an update.
function showCampaigns({ campaigns, depths, states }) {
  const body = byId("campaigns"), listed = new Set(campaigns.map(({ id }) => id));
  for (const [id, row] of rows) {
    if (listed.has(id)) continue;
    row.remove();
    rows.delete(id);
  }
  campaigns.forEach((campaign, i) => {
    if (!rows.has(campaign.id)) rows.set(campaign.id, newRow(campaign.id));
    const row = rows.get(campaign.id);
    fillRow(row, campaign, depths[i]);
    if (body.rows[i] !== row) body.insertBefore(row, body.rows[i] ?? null);
  });
  const counts = Object.entries(states).sort(([, a], [, b]) => b - a);
  const notes = counts.map(([state, count]) => `${whole(count)} ${words(state)}`);
  if (counts.reduce((sum, [, count]) => sum + count, 0) > campaigns.length) {
    notes.push(`the largest ${campaigns.length} are listed`);
  }
  byId("states").textContent = notes.join(" · ") || "None yet. Add some with: dualpace campaigns apply FILE";
}

function showWorker({ worker, shards }) {
  const role = `This worker serves ${worker.shards.length} of ${shards} shards`;
  byId("worker").textContent = worker.plans ? `${role}, and plans` : role;
}

function show(snapshot) {
  if (!snapshot.campaigns.some(({ id }) => id === chosen)) chosen = null;
  for (const part of [showWorker, showTiles, showCharts, showCampaigns]) part(snapshot);
}

function showStatus(isLive, text) {
  document.body.classList.toggle("live", isLive);
  byId("status").textContent = text;
}

async function ask() {
  try {
    const response = await fetch("live.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    return response.ok ? { snapshot: await response.json() } : { problem: await response.text() };
  } catch {
    return { problem: "The worker is not answering." };
  }
}

async function poll() {
  const started = performance.now();
  const { snapshot, problem } = await ask();
  setTimeout(poll, Math.max(0, started + POLL_MS - performance.now()));
  if (!snapshot) return showStatus(false, problem);
  const clock = new Date(snapshot.clock_ms).toISOString().slice(0, 19).replace("T", " ");
  showStatus(true, snapshot.clock_ms ? `Stream time ${clock} UTC` : "No traffic yet");
  if (snapshot.wall_ms === recent.at(-1)?.wall_ms) return;
  if (snapshot.wall_ms < recent.at(-1)?.wall_ms) recent = [];
  record(snapshot);
  show(snapshot);
}

poll();
