// Orders is a small service on plain net/http, and the one that `make demo` deploys.
//
//	DATABASE_URL=postgres://... go run . -dir migrations
//	curl -X PUT 127.0.0.1:8080/tenants/acme
//	curl -H 'X-Tenant-ID: acme' -d '{"customer":"ann","sku":"tea","quantity":2}' 127.0.0.1:8080/orders
//
// It has no authentication. See examples/jwt for that.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/tenantmig/tenantmig"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	addr := flag.String("addr", "127.0.0.1:8080", "address to listen on")
	dir := flag.String("dir", "migrations", "folder of the migrations")
	delay := flag.Duration("delay", 0, "the orchestrator's pause between tenants (default 10s)")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	m, err := tenantmig.Open(ctx, tenantmig.Config{
		DatabaseURL:  os.Getenv("DATABASE_URL"),
		Migrations:   os.DirFS(*dir),
		DelayBetween: *delay,
		DelayJitter:  *delay / 4,
	})
	if err != nil {
		return err
	}
	defer m.Close()
	go func() {
		err := m.Run(ctx)
		if ctx.Err() == nil {
			log.Print(err)
		}
	}()

	listener, err := net.Listen("tcp", *addr)
	if err != nil {
		return err
	}
	fmt.Printf("http://%s\n", listener.Addr())
	server := &http.Server{Handler: m.Middleware(routes(m)), ReadHeaderTimeout: 10 * time.Second}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Print(err)
			stop()
		}
	}()
	<-ctx.Done()
	return server.Shutdown(context.Background())
}
