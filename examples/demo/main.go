// Demo deploys a new migration to 200 tenants under traffic, on a throwaway
// PostgreSQL and two instances of examples/orders. Run it with `make demo`.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/admin"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

const (
	tenants = 200
	// busy is how many of them get traffic. The orchestrator finds the rest.
	busy = 60
)

func tenantID(i int) string { return fmt.Sprintf("shop-%03d", i) }

func main() {
	log.SetFlags(0)
	stay := flag.Bool("stay", false, "deploy slowly, and serve the fleet page until Ctrl-C")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *stay)
	interrupted := ctx.Err() != nil
	if err != nil && !interrupted {
		log.Fatal("demo: ", err)
	}
	stop()
	fmt.Println("Cleaned up.")
}

func run(ctx context.Context, stay bool) error {
	fmt.Println("Starting PostgreSQL and building examples/orders...")
	server, err := pgtest.Start(ctx, pgtest.Options{})
	if err != nil {
		return err
	}
	defer server.Close()
	db, err := server.NewDatabase(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = db.Drop(context.Background()) }()
	work, err := os.MkdirTemp("", "tenantmig-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	s := &service{binary: filepath.Join(work, "orders"), databaseURL: db.URL, delay: 50 * time.Millisecond}
	defer s.stop()
	build := exec.CommandContext(ctx, "go", "build", "-o", s.binary, "./examples/orders")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build (run this from the repository's root): %w\n%s", err, out)
	}
	current, next := "examples/orders/migrations", filepath.Join(work, "next")
	for _, dir := range []string{current, "examples/orders/next"} {
		if err := os.CopyFS(next, os.DirFS(dir)); err != nil {
			return err
		}
	}

	if err := s.deploy(current); err != nil {
		return err
	}
	fmt.Printf("Two instances are up. Creating %d tenants at version 3...\n", tenants)
	if err := s.createTenants(ctx); err != nil {
		return err
	}
	m, err := tenantmig.Connect(ctx, tenantmig.Config{DatabaseURL: db.URL, Migrations: os.DirFS(next)})
	if err != nil {
		return err
	}
	defer m.Close()
	if stay {
		s.delay = time.Second
		page, err := servePage(m)
		if err != nil {
			return err
		}
		defer page.Close()
	}

	traffic := s.startTraffic(ctx)
	defer traffic.stop()
	fmt.Printf("%d of them are placing orders. Deploying 00004_gift_wrap.sql, one instance at a time...\n\n", busy)
	if err := s.deploy(next); err != nil {
		return err
	}
	if err := watch(ctx, m, traffic); err != nil {
		return err
	}
	traffic.stop()
	if err := verify(ctx, m, traffic); err != nil {
		return err
	}
	if !stay {
		return nil
	}
	fmt.Println("The fleet page stays up. Ctrl-C cleans up.")
	<-ctx.Done()
	return nil
}

func servePage(m *tenantmig.Migrator) (*http.Server, error) {
	token := rand.Text()
	handler, err := admin.New(m, admin.Token(token))
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	fmt.Printf("\nThe fleet page is at http://demo:%s@%s/\n\n", token, listener.Addr())
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }()
	return server, nil
}

// watch prints the rollout's progress until it is done.
func watch(ctx context.Context, m *tenantmig.Migrator, traffic *traffic) error {
	for start := time.Now(); time.Since(start) < 10*time.Minute; time.Sleep(500 * time.Millisecond) {
		all, err := m.Tenants().List(ctx, tenantmig.ListOptions{Limit: tenants})
		if err != nil {
			return err
		}
		var done [2]int
		for i, t := range all {
			if t.State == "Failed" {
				return t.LastError
			}
			if t.Version == 4 {
				done[min(i/busy, 1)]++
			}
		}
		fmt.Printf("%5.1fs  at version 4: %2d/%d with traffic, %3d/%d idle (the orchestrator's)   "+
			"orders: %5d ok, %d failed\n",
			time.Since(start).Seconds(), done[0], busy, done[1], tenants-busy, traffic.total(), traffic.failed.Load())
		if done[0]+done[1] == tenants {
			return nil
		}
	}
	return errors.New("the rollout did not finish")
}

// verify looks into every tenant's schema.
func verify(ctx context.Context, m *tenantmig.Migrator, traffic *traffic) error {
	for i := range tenants {
		id := tenantID(i)
		var applied, own, all int64
		err := m.DB().QueryRow(tenantmig.NewContext(ctx, tenantmig.Tenant{ID: id}), `
			SELECT (SELECT count(*) FROM goose_db_version WHERE version_id = 4),
				count(*) FILTER (WHERE customer = $1 AND gift_note IS NULL),
				count(*)
			FROM orders`, id).Scan(&applied, &own, &all)
		if err != nil {
			return err
		}
		want := traffic.placed[i].Load()
		if applied != 1 || own != want || all != want {
			return fmt.Errorf("%s: the file was applied %d times; it has %d orders, %d of them its own, and placed %d",
				id, applied, all, own, want)
		}
	}
	if failed := traffic.failed.Load(); failed > 0 {
		return fmt.Errorf("%d requests failed", failed)
	}
	fmt.Printf("\nChecked: all %d tenants had the file exactly once, and all %d orders are in their own tenant.\n",
		tenants, traffic.total())
	return nil
}
