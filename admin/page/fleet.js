// The fleet page. Text from the server only ever becomes text nodes.

const $ = id => document.getElementById(id);
const number = n => n.toLocaleString('en');
const tones = ['current', 'migrating', 'behind', 'pending', 'failed', 'suspended'];
const pageSize = 25;
const view = { latest: 0, afters: [''], next: '', open: null, turn: 0 };

function el(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children.filter(child => child !== undefined && child !== ''));
  return node;
}

// fill replaces a container's children if they have changed, and keeps the keyboard's place.
function fill(id, children) {
  const box = $(id);
  if (box.innerHTML === el(box.tagName, '', ...children.map(child => child.cloneNode(true))).innerHTML) return;
  const focused = box.contains(document.activeElement) && document.activeElement.dataset.tenant;
  box.replaceChildren(...children);
  if (focused) [...box.querySelectorAll('[data-tenant]')].find(link => link.dataset.tenant === focused)?.focus();
}

function say(id, text) {
  $(id).hidden = !text;
  if ($(id).textContent !== text) $(id).textContent = text;
}

// Unlike a disabled button, this one keeps the focus.
const enable = (id, on) => $(id).setAttribute('aria-disabled', String(!on));

async function api(path, method = 'GET') {
  // Without the origin, a password in the page's own address would make fetch refuse.
  const response = await fetch(location.origin + location.pathname + path, { method, signal: AbortSignal.timeout(20000) });
  const body = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(body.detail ?? response.statusText);
  return body;
}

const tenantPath = id => 'tenants/' + encodeURIComponent(id);

function duration(seconds) {
  if (seconds < 1) return `${Math.max(0, Math.round(seconds * 1000))} ms`;
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function tone(item, behind) {
  if (item.status !== 'active') return item.status;
  if (item.moving) return 'moving';
  if (item.state !== 'Ready') return item.state.toLowerCase();
  return behind ? 'behind' : 'current';
}

// IDs that start with a space are the library's own schemas, which have no page.
function tenantLink(id) {
  if (id.startsWith(' ')) return el('span', 'quiet', `(${id.trim()})`);
  const link = el('button', 'link', id);
  link.dataset.tenant = id;
  return link;
}

const where = t => ({ database: 'its own database', shared: 'shared tables' }[t.isolation] ?? 'a schema') + (t.server === 'default' ? '' : ` on ${t.server}`);
const errorText = e => (e.file ? `${e.file}${e.line ? ':' + e.line : ''}: ` : '') + e.message + (e.statement ? `\n${e.statement}` : '');
const moveText = m => `move to ${m.server}: ${m.step}` +
  (m.table && m.step.endsWith('ying') ? ` ${m.table} (${Math.min(m.tables_done + 1, m.tables)} of ${m.tables} tables, ${(m.bytes / 1e6).toFixed(1)} MB)` : '') + (m.error ? `, because ${m.error}` : '');

function showBanners(status) {
  const banner = (className, lead, text) => el('p', 'banner ' + className, el('b', '', lead + ' '), text);
  const paused = status.counts.filter(c => c.paused).reduce((sum, c) => sum + c.tenants, 0);
  const problems = status.problems ?? [];
  fill('banners', [
    status.halted && banner('bad', 'Halted.', `${status.halted}. Deploy a corrected file, or retry the tenants and resume. Requests still migrate their own tenant.`),
    status.paused && banner('', 'Paused', `${status.paused}. Nothing migrates, and tenants below the minimum version get a 503.`),
    paused > 0 && banner('', 'Paused', `for ${number(paused)} of the tenants.`),
    ...(status.waiting ?? []).map(text => banner('', 'Held:', text + '.')),
    ...problems.slice(0, 5).map(p => banner('bad', p.name.trim() + ':', p.reason + '.')),
    problems.length > 5 && banner('bad', `${number(problems.length - 5)} more.`, 'The command’s status lists them all.'),
  ].filter(Boolean));
  enable('pause', !status.paused);
  enable('resume', Boolean(status.paused || status.halted || paused));
  enable('up', status.behind > 0 && !status.paused && !status.halted);
}

function showVersions(status) {
  const active = status.counts.filter(c => c.status === 'active').reduce((sum, c) => sum + c.tenants, 0);
  const done = active - status.behind;
  $('headline').textContent = status.tenants === 0 ? 'No tenants yet' : `${number(done)} of ${number(active)} active tenants are up to date`;
  const moving = status.behind > 0 && status.rate > 0 && !status.paused && !status.halted;
  $('pace').textContent = `Latest version ${status.latest}` + (status.behind > 0 ? ` · ${number(status.behind)} behind` : '') +
    (moving ? ` · ${status.rate.toFixed(1)} a second · about ${duration(status.time_left_ns / 1e9)} left` : '');
  Object.assign($('progress'), { max: active || 1, value: done });

  const versions = Map.groupBy(status.counts, c => c.version);
  const rows = [...versions].slice(0, 12).flatMap(([version, counts]) => {
    const parts = [...Map.groupBy(counts, c => tone(c, c.behind))].map(([name, group]) => [name, group.reduce((sum, c) => sum + c.tenants, 0)]);
    parts.sort(([a], [b]) => tones.indexOf(a) - tones.indexOf(b));
    const bar = el('div', 'bar', ...parts.map(([name, n]) => {
      const part = el('i', name);
      part.style.width = `${100 * n / status.tenants}%`;
      return part;
    }));
    return [el('b', '', `v${version}`), el('div', '', bar, el('span', 'quiet', parts.map(([name, n]) => `${number(n)} ${name}`).join(', ')))];
  });
  if (versions.size > 12) rows.push(el('b', '', '…'), el('span', 'quiet', `and ${versions.size - 12} older versions`));
  fill('versions', rows);
}

function showFailures(groups) {
  $('failures-section').hidden = groups.length === 0;
  fill('failures', groups.map(group => el('li', '',
    el('b', '', `${number(group.count)} ${group.count === 1 ? 'tenant' : 'tenants'}: `),
    ...group.tenants.flatMap((id, i) => [i ? ', ' : '', tenantLink(id)]),
    group.count > group.tenants.length ? ` and ${number(group.count - group.tenants.length)} more` : '',
    el('code', '', errorText(group.cause)))));
}

function doing(t) {
  const blocked = t.blocked_by ? `, blocked by pid ${t.blocked_by.join(', ')}` : '';
  const tried = t.retries === 1 ? 'tried 1 time' : `tried ${number(t.retries ?? 0)} times`;
  const cause = t.last_error?.message ?? '';
  if (!t.claimed_by) return `will be tried again (${tried} so far${blocked}): ${cause}`;
  const elapsed = duration((Date.now() - new Date(t.claimed_at)) / 1000);
  const before = t.retries ? `; ${tried} before: ${cause}` : '';
  return `migrating from v${t.version} on ${t.claimed_by} for ${elapsed}${blocked}${before}`;
}

const backfillText = b => [
  `${b.running ? 'is running' : 'has stopped in'} ${b.file}`,
  b.done > 0 && `${Math.floor(100 * b.done)}% done`,
  b.rows > 0 && `${number(b.rows)} ${b.rows === 1 ? 'row' : 'rows'}`,
  b.time_left_ns > 0 && `about ${duration(b.time_left_ns / 1e9)} left`,
  b.waiting && `waiting for ${b.waiting}`,
].filter(Boolean).join(' · ');

function showBackfills(backfills) {
  $('backfills-section').hidden = backfills.length === 0;
  // The text beside a bar says the same.
  const bar = b => b.done > 0 ? Object.assign(el('progress', ''), { value: b.done, ariaHidden: 'true' }) : '';
  fill('backfills', [
    ...backfills.slice(0, 10).map(b => el('li', '', tenantLink(b.tenant), ' ', backfillText(b), bar(b))),
    ...(backfills.length > 10 ? [el('li', 'quiet', `and ${backfills.length - 10} more`)] : []),
  ]);
}

function showActivity(moves, active) {
  $('activity-section').hidden = moves.length + active.length === 0;
  fill('activity', [
    ...moves.map(m => el('li', '', tenantLink(m.tenant), ' ', moveText(m))),
    ...active.slice(0, 10).map(t => el('li', '', tenantLink(t.id), ' ', doing(t))),
    ...(active.length > 10 ? [el('li', 'quiet', `and ${active.length - 10} more`)] : []),
  ]);
}

function showTenants(page) {
  view.next = page.next ?? '';
  const rows = page.tenants.map(t => {
    const name = tone(t, t.version < view.latest);
    return el('tr', '', el('td', '', tenantLink(t.id)), el('td', '', String(t.version)), el('td', '', el('span', 'dot ' + name, name + (t.paused ? ', paused' : ''))),
      el('td', 'wide', t.wave === 0 ? 'canary' : String(t.wave)), el('td', 'wide', where(t)));
  });
  fill('tenants', rows.length ? rows : [el('tr', '', el('td', 'quiet', 'No tenant matches.'))]);
  enable('previous', view.afters.length > 1);
  enable('next', view.next !== '');
}

function showDetail(t) {
  const name = tone(t, t.version < view.latest);
  const attempts = (t.attempts ?? []).map(a => el('tr', '',
    el('td', '', new Date(a.finished_at).toLocaleString()), el('td', 'wide', duration((new Date(a.finished_at) - new Date(a.started_at)) / 1000)),
    el('td', 'wide', a.instance), el('td', '', `${a.outcome} at v${a.reached}`, a.error && el('div', 'quiet', a.error))));
  fill('detail-body', [
    el('p', '', el('span', 'dot ' + name, name), ` · version ${t.version} · wave ${t.wave}` + (t.plan ? ` · plan ${t.plan}` : '')),
    el('p', 'quiet', `Lives in ${where(t)}: ${t.schema}`),
    t.move && el('p', '', 'Last ' + moveText(t.move)),
    t.backfill && el('p', '', 'It ' + backfillText(t.backfill)),
    (t.claimed_by || t.retries > 0) && el('p', '', (t.claimed_by ? 'It is ' : 'It ') + doing(t)),
    t.last_error && el('code', '', errorText(t.last_error)),
    attempts.length ? el('table', '', el('tr', '', el('th', '', 'Finished'), el('th', 'wide', 'Took'), el('th', 'wide', 'Instance'), el('th', '', 'Outcome')), ...attempts)
      : el('p', 'quiet', 'No attempts are recorded.'),
  ].filter(Boolean));
  enable('retry', t.state === 'Failed');
  enable('suspend', t.status !== 'deleting');
  $('suspend').textContent = t.status === 'suspended' ? 'Unsuspend' : 'Suspend';
}

async function refresh() {
  const turn = ++view.turn;
  const query = new URLSearchParams({ limit: pageSize, after: view.afters.at(-1), q: $('search').value.trim() }) + '&' + $('filter').value;
  try {
    const [status, page, detail] = await Promise.all([api('fleet/status'), api('tenants?' + query),
      view.open && api(tenantPath(view.open)).catch(error => say('detail-error', error.message))]);
    if (turn !== view.turn) return;
    view.latest = status.latest;
    showBanners(status);
    showVersions(status);
    showFailures(status.failures ?? []);
    showActivity(status.moves ?? [], status.active ?? []);
    showBackfills(status.backfills ?? []);
    showTenants(page);
    if (detail) showDetail(detail);
    say('offline', '');
  } catch (error) {
    if (turn === view.turn) say('offline', `What you see may be out of date: ${error.message}`);
  }
}

// on runs an action when its button is pressed, and shows any refusal.
function on(id, action) {
  $(id).addEventListener('click', async () => {
    if ($(id).getAttribute('aria-disabled') === 'true') return;
    const box = $('detail').open ? 'detail-error' : 'error';
    try {
      await action();
      say(box, '');
    } catch (error) {
      say(box, error.message);
    }
    refresh();
  });
}

on('up', () => api('fleet/up', 'POST'));
on('pause', () => confirm('Pause all migration? Tenants below the minimum version get a 503 until you resume.') && api('fleet/pause', 'POST'));
on('resume', () => api('fleet/resume', 'POST'));
on('retry-all', () => api('fleet/retry', 'POST'));
on('retry', () => api(tenantPath(view.open) + '/retry', 'POST'));
on('suspend', () => $('suspend').textContent === 'Unsuspend' ? api(tenantPath(view.open) + '/unsuspend', 'POST')
  : confirm(`Suspend ${view.open}? Its requests get a 403, and its running queries are cancelled.`) && api(tenantPath(view.open) + '/suspend', 'POST'));
on('previous', () => view.afters.pop());
on('next', () => view.afters.at(-1) !== view.next && view.afters.push(view.next));
on('close', () => $('detail').close());

$('detail').addEventListener('close', () => {
  if ($('detail').open) return;
  if (document.activeElement === document.body) [...document.querySelectorAll('[data-tenant]')].find(link => link.dataset.tenant === view.open)?.focus();
  view.open = null;
});
document.addEventListener('click', ({ target }) => {
  if (!target.dataset?.tenant) return;
  $('detail-id').textContent = view.open = target.dataset.tenant;
  fill('detail-body', [el('p', 'quiet', 'Loading…')]);
  say('detail-error', '');
  enable('retry', false);
  enable('suspend', false);
  $('detail').showModal();
  refresh();
});
document.addEventListener('keydown', event => {
  if (event.key !== '/' || event.target === $('search') || $('detail').open) return;
  event.preventDefault();
  $('search').focus();
});

let typing;
for (const id of ['search', 'filter']) {
  $(id).addEventListener('input', () => {
    view.afters = [''];
    clearTimeout(typing);
    typing = setTimeout(refresh, 150);
  });
}

fill('legend', tones.map(name => el('li', 'dot ' + name, name)));
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise(resolve => setTimeout(resolve, 1500));
}
