package chaos

import (
	"context"
	"net/http"
	"time"

	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// faults returns each kind of fault, as a function of the instance that it strikes.
func (w *world) faults() map[string]func(i int) {
	return map[string]func(int){
		"kill": w.replace,
		"sigterm": func(i int) {
			// Close reports it if the registry is out of reach, so the exit code may be either.
			_ = w.processes[i].Load().Terminate()
			w.replace(i)
		},
		"freeze": func(i int) {
			p := w.processes[i].Load()
			p.Freeze()
			w.after(w.span(freezeTimeout/4, 2*freezeTimeout), p.Thaw)
		},
		"silent sessions":    func(i int) { w.proxies[i].Silence("tenantmig session") },
		"silent connections": func(i int) { w.proxies[i].Silence("") },
		"lost commit reply":  func(i int) { w.proxies[i].LoseReplyTo("tenant_advance") },
		"terminate backends": func(i int) {
			w.dbs[i%2].Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity "+
				"WHERE application_name LIKE 'tenantmig%' AND pid % 2 = $1", w.random.IntN(2))
		},
		"restart": func(i int) { must(0, w.servers[i%2].Restart()) },
		"long query": func(int) {
			schema := pgtest.Value[string](w.dbs[0],
				"SELECT schema_name FROM global.tenant WHERE server = 'default' ORDER BY schema_version, id LIMIT 1")
			w.pending.Go(func() {
				// It may itself be hit by a restart or a move.
				_, _ = w.dbs[0].Pool.Exec(context.Background(),
					"SELECT pg_sleep(2), (SELECT count(*) FROM "+schema+".writes)")
			})
		},
		"move": func(i int) { w.move(i) },
		"killed move": func(i int) {
			w.move(i)
			time.Sleep(w.span(20*time.Millisecond, 500*time.Millisecond))
			w.replace(i)
		},
		"frozen mover": func(i int) {
			w.move(i)
			time.Sleep(w.span(20*time.Millisecond, 500*time.Millisecond))
			p := w.processes[i].Load()
			p.Freeze()
			w.after(2*freezeTimeout, p.Thaw)
		},
	}
}

func (w *world) after(d time.Duration, f func()) {
	w.pending.Go(func() {
		time.Sleep(d)
		f()
	})
}

// move has an instance bring a tenant up to date, and then move it.
func (w *world) move(i int) {
	p := w.processes[i].Load()
	tenant := tenantID(w.random.IntN(*tenants))
	places := []string{
		"server=far&isolation=schema", "server=default&isolation=schema", "server=far", "server=default",
	}
	where := places[w.random.IntN(len(places))]
	w.pending.Go(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
		defer cancel()
		p.Call(ctx, tenant, "/version")
		if status, _ := p.Call(ctx, "", "/move?id="+tenant+"&"+where); status == http.StatusOK {
			w.moved.Add(1)
		}
	})
}
