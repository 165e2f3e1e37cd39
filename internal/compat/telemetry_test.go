package compat

import (
	"go/constant"
	"go/types"
	"testing"

	"go.opentelemetry.io/otel/metric"
	metricnoop "go.opentelemetry.io/otel/metric/noop"
	tracenoop "go.opentelemetry.io/otel/trace/noop"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/tenantotel"
)

func (s *surface) addEventKinds(root *types.Package) {
	kind := root.Scope().Lookup("EventKind").Type()
	for _, name := range root.Scope().Names() {
		c, ok := root.Scope().Lookup(name).(*types.Const)
		if ok && c.Exported() && types.Identical(c.Type(), kind) {
			s.add("event %s", constant.StringVal(c.Val()))
		}
	}
}

// addMetrics records the instruments that tenantotel asks for. Nothing is collected, so the Migrator is not used.
func (s *surface) addMetrics(t *testing.T) {
	meters := recordingProvider{meter: recordingMeter{surface: s}}
	if _, err := tenantotel.Hook(meters, tracenoop.NewTracerProvider()); err != nil {
		t.Fatal(err)
	}
	if _, err := tenantotel.Observe(meters, new(tenantmig.Migrator)); err != nil {
		t.Fatal(err)
	}
}

type recordingProvider struct {
	metricnoop.MeterProvider
	meter recordingMeter
}

func (p recordingProvider) Meter(string, ...metric.MeterOption) metric.Meter { return p.meter }

// recordingMeter has a method for each kind of instrument that tenantotel uses.
type recordingMeter struct {
	metricnoop.Meter
	surface *surface
}

// record includes the unit, as exporters make it part of the name.
func (m recordingMeter) record(name, kind, unit string) {
	m.surface.add("metric %s %s, unit %q", name, kind, unit)
}

func (m recordingMeter) Int64Counter(name string, options ...metric.Int64CounterOption) (metric.Int64Counter, error) {
	m.record(name, "counter", metric.NewInt64CounterConfig(options...).Unit())
	return metricnoop.Int64Counter{}, nil
}

func (m recordingMeter) Float64Histogram(
	name string, options ...metric.Float64HistogramOption,
) (metric.Float64Histogram, error) {
	m.record(name, "histogram", metric.NewFloat64HistogramConfig(options...).Unit())
	return metricnoop.Float64Histogram{}, nil
}

func (m recordingMeter) Int64ObservableGauge(
	name string, options ...metric.Int64ObservableGaugeOption,
) (metric.Int64ObservableGauge, error) {
	m.record(name, "gauge", metric.NewInt64ObservableGaugeConfig(options...).Unit())
	return metricnoop.Int64ObservableGauge{}, nil
}
