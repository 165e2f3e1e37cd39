package tenantmig

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/rehearse"
	"github.com/tenantmig/tenantmig/internal/source"
)

// CheckOptions narrows [Fleet.Check].
type CheckOptions struct {
	// Since leaves out the findings of common files up to and including this version.
	Since int64
	// Tenant rehearses the pending transactional files on that real tenant
	// instead, under LockTimeout, and rolls them back.
	Tenant string
	// SharedTables names tables without a policy even if no table has one.
	SharedTables bool
	// InPlace uses the database in the URL, which must be a throwaway, for the scratch database.
	InPlace bool
}

// Finding is something that a file was seen to do.
type Finding struct {
	File string `json:"file"`
	// Kind is the name by which the file may waive it: `-- +tenantmig allow KIND`.
	Kind string `json:"kind"`
	// Severity is "error" or "warning".
	Severity string `json:"severity"`
	Message  string `json:"message"`
}

// Check rehearses the history on two schemas in a scratch database, and reports
// what it observed, in the order of the files. It needs no registry.
func (f Fleet) Check(ctx context.Context, o CheckOptions) ([]Finding, error) {
	m := f.m
	if _, err := m.config.loadPlan(true); err != nil {
		return nil, err
	}
	var seen []rehearse.Finding
	var err error
	switch {
	case o.Tenant != "":
		seen, err = m.checkTenant(ctx, o.Tenant)
	case o.InPlace && m.registry.Check(ctx) == nil:
		err = refusef("this database holds a fleet, and a check runs untried files and their Downs; name a throwaway database")
	default:
		err = m.onStage(ctx, o.InPlace, false, func(ctx context.Context, stage *rehearse.Stage) error {
			seen, err = stage.Check(ctx, m.config.TenantColumn, o.SharedTables)
			return err
		})
	}
	findings := []Finding{}
	for _, s := range seen {
		if s.Fatal || s.File.Track != source.Common || s.File.Version > o.Since {
			findings = append(findings, Finding{File: s.File.Name, Kind: s.Kind, Severity: "warning", Message: s.Message})
			if s.Error {
				findings[len(findings)-1].Severity = "error"
			}
		}
	}
	return findings, err
}

func (m *Migrator) checkTenant(ctx context.Context, id string) (findings []rehearse.Finding, err error) {
	row, err := m.get(ctx, id)
	if err != nil {
		return nil, err
	}
	unit := row.Unit()
	if unit.Moving || unit.Status == registry.Deleting || unbuilt(unit) {
		return nil, tenantError(id, ErrMaintenance)
	}
	err = m.life.do(ctx, func(ctx context.Context) error {
		return m.withSchema(ctx, unit, func(session *engine.Session) error {
			c := &claim{row: unit}
			if unit.IsTenant() {
				c.tenant = new(tenantOf(unit))
			}
			if c.history, err = session.LoadHistory(ctx, unit.Schema, unit.Set.Tracks()); err != nil {
				return err
			}
			var jobs []engine.Job
			for _, file := range m.plan.Pending(c.history.Set) {
				job := m.job(c, file, false)
				job.Blocked = nil
				jobs = append(jobs, job)
			}
			findings, err = m.rehearsal().OnTenant(&tenantContext{Context: ctx, tenant: c.tenant, asked: &atomic.Bool{}}, session, jobs)
			return err
		})
	})
	return findings, err
}

func (m *Migrator) rehearsal() rehearse.Setup {
	return rehearse.Setup{
		Cluster: m.cluster, Engine: m.engine, Plan: m.plan, Shared: m.config.SharedSchemas, GlobalSchema: m.config.GlobalSchema, Timeout: m.config.MigrationTimeout,
		Context: func(ctx context.Context, schema string, asked *atomic.Bool) context.Context {
			return &tenantContext{Context: ctx, tenant: &Tenant{ID: schema, Schema: schema, Isolation: OwnSchema, Server: cluster.HomeServer}, asked: asked}
		},
	}
}

// onStage runs f in a scratch database, or in the home database if inPlace is
// set, or if the role can make none and that will do.
func (m *Migrator) onStage(ctx context.Context, inPlace, mayBeInPlace bool, f func(context.Context, *rehearse.Stage) error) error {
	if m.plan == nil {
		return errNoMigrations
	}
	return m.life.do(ctx, func(ctx context.Context) (err error) {
		var stage *rehearse.Stage
		if !inPlace {
			stage, err = rehearse.Scratch(ctx, m.rehearsal())
			if inPlace = mayBeInPlace && errors.Is(err, rehearse.ErrNoScratch); err != nil && !inPlace {
				return err
			}
		}
		if inPlace {
			stage = rehearse.InPlace(m.rehearsal())
		}
		defer func() { err = errors.Join(err, stage.Close()) }()
		// Only check is promised a throwaway. Elsewhere, global migrations are for Open to apply.
		if stage.Confined = inPlace && mayBeInPlace; !stage.Confined {
			if err := stage.MigrateGlobal(ctx); err != nil {
				return err
			}
		}
		return f(ctx, stage)
	})
}
