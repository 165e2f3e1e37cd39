// Prometheus runs the orchestrator and exports its metrics. From examples/orders:
//
//	DATABASE_URL=postgres://... go run ../prometheus
//	curl 127.0.0.1:9464/metrics
package main

import (
	"context"
	"log"
	"net/http"
	"os"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/tenantotel"
)

func main() { log.Fatal(run(context.Background())) }

func run(ctx context.Context) error {
	exporter, err := prometheus.New()
	if err != nil {
		return err
	}
	meters := metric.NewMeterProvider(metric.WithReader(exporter))
	hook, err := tenantotel.Hook(meters, otel.GetTracerProvider())
	if err != nil {
		return err
	}
	m, err := tenantmig.Open(ctx, tenantmig.Config{
		DatabaseURL: os.Getenv("DATABASE_URL"),
		Migrations:  os.DirFS("migrations"),
		OnEvent:     hook,
	})
	if err != nil {
		return err
	}
	defer m.Close()
	if _, err := tenantotel.Observe(meters, m); err != nil {
		return err
	}
	go func() { log.Print(m.Run(ctx)) }()
	return http.ListenAndServe("127.0.0.1:9464", promhttp.Handler())
}
