package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing/fstest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/tenantmig/tenantmig"
)

const (
	wideTenants = 1000
	wideTables  = 20
	wideRows    = 50
)

// newWideFleet builds 1,000 tenants of 20 tables.
func (b *bench) newWideFleet() *fleet {
	var tables string
	for n := 1; n <= wideTables; n++ {
		tables += fmt.Sprintf("CREATE TABLE t%d (id bigint PRIMARY KEY, name varchar(100), parent bigint, "+
			"amount integer, at timestamptz);\nINSERT INTO t%[1]d SELECT i, 'one', i, 0, now() "+
			"FROM generate_series(1, %d) i;\n", n, wideRows)
	}
	f := &fleet{db: b.newDatabase(b.server), size: wideTenants, files: fstest.MapFS{}, version: 1}
	addFile(f.files, 1, tables)
	f.build(tables)
	exec(f.db.AdminURL, "VACUUM ANALYZE")
	exec(f.db.AdminURL, "CHECKPOINT")
	// A flush would hide what routing costs.
	exec(f.db.AdminURL, "ALTER DATABASE "+f.db.Name+" SET synchronous_commit = off")
	return f
}

type querier interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	QueryRow(context.Context, string, ...any) pgx.Row
}

type beginner interface {
	querier
	Begin(context.Context) (pgx.Tx, error)
}

// workload has statements in which @ stands for the schema.
type workload struct {
	name       string
	statements []string
}

var (
	point = workload{"point query", []string{"SELECT name FROM @t1 WHERE id = $1"}}
	// Any argument but an integer has its table's types checked too.
	guarded    = workload{"point query by a numeric", []string{"SELECT name FROM @t1 WHERE id = $1::numeric::bigint"}}
	unprepared = workload{"point query with a DirectURL", point.statements}
	join       = workload{"four-table join", []string{"SELECT d.name FROM @t2 a JOIN @t3 b ON b.id = a.parent " +
		"JOIN @t4 c ON c.id = b.parent JOIN @t5 d ON d.id = c.parent WHERE a.id = $1"}}
	transaction = workload{"five-statement transaction", []string{
		"SELECT name FROM @t6 WHERE id = $1",
		"UPDATE @t7 SET amount = amount + 1 WHERE id = $1",
		"SELECT name FROM @t8 WHERE id = $1",
		"UPDATE @t9 SET amount = amount - 1 WHERE id = $1",
		"SELECT name FROM @t7 WHERE id = $1",
	}}
)

func (w workload) in(prefix string) (statements []string) {
	for _, sql := range w.statements {
		statements = append(statements, strings.ReplaceAll(sql, "@", prefix))
	}
	return statements
}

func perform(ctx context.Context, db beginner, statements []string, id int) {
	if len(statements) == 1 {
		scanPoint(db.QueryRow(ctx, statements[0], id))
		return
	}
	check(pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		for _, sql := range statements {
			if strings.HasPrefix(sql, "SELECT") {
				scanPoint(tx.QueryRow(ctx, sql, id))
			} else {
				must(tx.Exec(ctx, sql, id))
			}
		}
		return nil
	}))
}

// traffic returns a source of tenants' numbers.
func traffic(name string) func() int {
	random := rand.New(rand.NewPCG(1, 1))
	zipf := rand.NewZipf(random, 1.1, 1, wideTenants-1)
	return map[string]func() int{
		"hot":  func() int { return 0 },
		"Zipf": func() int { return int(zipf.Uint64()) },
		"even": func() int { return random.IntN(wideTenants) },
	}[name]
}

func (b *bench) query() {
	b.queryRatio(point, "hot", 1, 1.25)
	b.queryRatio(guarded, "hot", 1, 1.25)
	b.queryRatio(guarded, "even", 1, 1.3)
	b.queryRatio(unprepared, "even", 1, 1.3)
	for _, w := range []workload{point, join, transaction} {
		for _, name := range []string{"Zipf", "even"} {
			for _, clients := range []int{1, 16} {
				b.queryRatio(w, name, clients, 1.3)
			}
		}
	}
}

// queryRatio compares routing with a pool of the same size that names each tenant's schema, and never forgets a plan.
func (b *bench) queryRatio(w workload, trafficName string, clients int, bound float64) {
	name := fmt.Sprintf("%s, %s, %d at once", w.name, trafficName, clients)
	if !b.cases.MatchString(name) {
		return
	}
	f := b.wide()
	config := f.config()
	// As on the plain pool. The default of a minute would close the connections while the other side warms up.
	config.DatabaseURL += "&pool_max_conn_idle_time=30m"
	if w.name == unprepared.name {
		config.DirectURL = config.DatabaseURL // as behind a pooler
	}
	m := open(config)
	defer m.Close()
	plain := must(pgxpool.New(ctx, f.db.URL+"&pool_max_conns=16&statement_cache_capacity=100000"))
	defer plain.Close()
	contexts, qualified, bare := make([]context.Context, f.size), make([][]string, f.size), w.in("")
	for i := range contexts {
		contexts[i], qualified[i] = contextOf(m, i), w.in(schemaOf(i)+".")
	}
	side := func(do func(tenant, id int)) func() float64 {
		nextTenant, order := traffic(trafficName), make([]int, 2000/len(bare))
		round := func() float64 {
			for i := range order {
				order[i] = nextTenant()
			}
			return 1e6 / float64(len(order)) * timed(func() {
				spread(clients, len(order), func(next func() int) {
					for i := next(); i >= 0; i = next() {
						do(order[i], 1+i%wideRows)
					}
				})
			})
		}
		// PostgreSQL keeps a plan from a statement's sixth use on a connection. Even traffic gives each 10.
		for range 10 * f.size * clients / len(order) {
			round()
		}
		return round
	}
	micros := compare(31,
		side(func(tenant, id int) { perform(contexts[tenant], m.DB(), bare, id) }),
		side(func(tenant, id int) { perform(ctx, plain, qualified[tenant], id) }))
	atMost(fmt.Sprintf("%s: %.0f µs against %.0f", name, micros[0], micros[1]), micros[0]/micros[1], bound, "x")
}

// queryMemory reads every table of every tenant, three times over, and counts the connections that it takes.
func (b *bench) queryMemory() {
	f := b.wide()
	for _, c := range []struct{ limit, poolSize, clients int }{{100, 16, 1}, {100, 16, 16}, {100, 4, 4}, {40, 16, 16}} {
		config := f.config()
		config.BackendMemoryMB = c.limit
		config.DatabaseURL += fmt.Sprintf("&application_name=reader&pool_max_conns=%d", c.poolSize)
		m := open(config)
		seen := make([]map[int]bool, c.clients)
		var connections []int
		start := time.Now()
		peak := f.peakMB("application_name = 'reader'", func() {
			for range 3 {
				connections = append(connections, readEverything(m, seen))
			}
		})
		check(m.Close())
		what := fmt.Sprintf("%d at once, pool of %d: %v connections after each pass, %.0f s",
			c.clients, c.poolSize, connections, time.Since(start).Seconds())
		atMost(what, peak, float64(c.limit), "MB")
	}
}

// readEverything adds the backends that each client meets to seen, and returns how many there have been.
func readEverything(m *tenantmig.Migrator, seen []map[int]bool) int {
	order := rand.Perm(wideTenants * wideTables)
	clients := make(chan int, len(seen))
	for client := range seen {
		clients <- client
	}
	spread(len(seen), len(order), func(next func() int) {
		client := <-clients
		if seen[client] == nil {
			seen[client] = map[int]bool{}
		}
		for i := next(); i >= 0; i = next() {
			tenant, table := order[i]/wideTables, 1+order[i]%wideTables
			sql := fmt.Sprintf("SELECT pg_backend_pid(), * FROM t%d WHERE id = $1", table)
			var pid int
			check(m.DB().QueryRow(contextOf(m, tenant), sql, 1).Scan(&pid, nil, nil, nil, nil, nil))
			seen[client][pid] = true
		}
	})
	all := map[int]bool{}
	for _, pids := range seen {
		for pid := range pids {
			all[pid] = true
		}
	}
	return len(all)
}
