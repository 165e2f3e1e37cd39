package tenantotel_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
	"github.com/tenantmig/tenantmig/tenantotel"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func collect(t *testing.T, reader metric.Reader) (lines []string) {
	var data metricdata.ResourceMetrics
	if err := reader.Collect(t.Context(), &data); err != nil {
		t.Fatal(err)
	}
	for _, m := range data.ScopeMetrics[0].Metrics {
		add := func(labels attribute.Set, n int64) {
			lines = append(lines, fmt.Sprintf("%s{%s} %d", m.Name, labels.Encoded(attribute.DefaultEncoder()), n))
		}
		var points []metricdata.DataPoint[int64]
		switch data := m.Data.(type) {
		case metricdata.Sum[int64]:
			points = data.DataPoints
		case metricdata.Gauge[int64]:
			points = data.DataPoints
		case metricdata.Histogram[float64]:
			for _, p := range data.DataPoints {
				add(p.Attributes, int64(p.Count))
			}
		}
		for _, p := range points {
			add(p.Attributes, p.Value)
		}
	}
	return lines
}

func TestARolloutShowsInMetricsAndSpans(t *testing.T) {
	db, ctx := pgtest.New(t), t.Context()
	db.Admin("ALTER ROLE " + db.Name + " CREATEDB CREATEROLE")
	reader, spans := metric.NewManualReader(), tracetest.NewSpanRecorder()
	meters := metric.NewMeterProvider(metric.WithReader(reader))
	files := fstest.MapFS{"1_a.sql": {Data: []byte("-- +goose Up\nCREATE TABLE t ();")}}
	old := must(tenantmig.Open(ctx, tenantmig.Config{DatabaseURL: db.URL, Migrations: files}))
	defer old.Close()
	canary := must(old.Tenants().Create(ctx, "canary", tenantmig.CreateOptions{Canary: true}))
	acme := must(old.Tenants().Create(ctx, "acme"))
	db.Exec("DROP TABLE " + canary.Schema + ".t; UPDATE global.tenant SET state = 'Migrating' WHERE id = 'acme'")

	files["2_b.sql"] = &fstest.MapFile{
		Data: []byte("-- +goose Up\n-- +tenantmig lock-timeout 50ms\nALTER TABLE t ADD c int;"),
	}
	hook := must(tenantotel.Hook(meters, trace.NewTracerProvider(trace.WithSpanProcessor(spans))))
	m := must(tenantmig.Open(ctx, tenantmig.Config{DatabaseURL: db.URL, Migrations: files, OnEvent: hook}))
	defer m.Close()
	must(tenantotel.Observe(meters, m))
	blocker := db.Begin("SELECT FROM " + acme.Schema + ".t")
	served := make(chan error)
	go func() {
		_, err := m.Ensure(ctx, "acme")
		served <- err
	}()
	await := func(prefix string) {
		t.Helper()
		pgtest.Eventually(t, prefix, func() bool {
			hasPrefix := func(line string) bool { return strings.HasPrefix(line, prefix) }
			return slices.ContainsFunc(collect(t, reader), hasPrefix)
		})
	}
	await("tenantmig.retries{reason=lock}")
	if err := blocker.Rollback(ctx); err != nil {
		t.Fatal(err)
	}
	if err := <-served; err != nil {
		t.Fatal("the tenant was not served", err)
	}
	must(m.Tenants().Move(ctx, "acme", tenantmig.MoveOptions{}))
	_, _ = m.Ensure(ctx, "canary")
	for _, line := range []string{
		"tenantmig.takeovers{} 1",
		"tenantmig.breaker.trips{} 1",
		"tenantmig.moves{step=done} 1",
		"tenantmig.migration.duration{outcome=failed} 1",
		"tenantmig.request.wait{outcome=served} 1",
		"tenantmig.request.wait{outcome=tenant_migration_failed} 1",
		"tenantmig.tenants{state=current} 1",
		"tenantmig.tenants{state=failed} 1",
		"tenantmig.rollout.held{reason=halted} 1",
	} {
		await(line)
	}
	if all := fmt.Sprint(collect(t, reader)); strings.Contains(all, "acme") {
		t.Errorf("a metric names a tenant: %s", all)
	}
	isCanaryFailure := func(s trace.ReadOnlySpan) bool {
		return s.Name() == "tenantmig.failed" &&
			s.Status().Code == codes.Error &&
			s.EndTime().After(s.StartTime()) &&
			slices.Contains(s.Attributes(), attribute.String("tenantmig.tenant", "canary"))
	}
	if !slices.ContainsFunc(spans.Ended(), isCanaryFailure) {
		t.Error("no span for the canary's failure")
	}
}
