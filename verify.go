package tenantmig

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/source"
)

// verifyPlan refuses files that contradict what the fleet has already applied.
func (m *Migrator) verifyPlan(ctx context.Context) error {
	sets, err := m.registry.SetsInUse(ctx)
	if err != nil {
		return err
	}
	edited, err := m.editedFiles(ctx)
	if err != nil {
		return err
	}
	var faults []error
	for _, f := range edited {
		if slices.ContainsFunc(sets, func(s source.Set) bool { return s.Has(f.Track, f.Version) }) {
			faults = append(faults, fmt.Errorf("%s was edited after it was applied; restore it and put the change in a new file, or accept this text with `tenantmig repair`", f.Name))
		} else if err := m.registry.Forget(ctx, f); err != nil {
			return err
		}
	}
	reported := map[*source.File]bool{}
	for _, set := range sets {
		late := lateFiles(m.plan.Pending(set), set)
		if len(late) == 0 || m.config.AllowOutOfOrder {
			continue
		}
		// One tenant with a hole in its history is marked Failed. It must not stop the service.
		matters, err := m.registry.AnyUnfailed(ctx, set)
		if err != nil {
			return err
		}
		for _, f := range late {
			if matters && !reported[f] {
				reported[f], faults = true, append(faults, lateError(f, set))
			}
		}
	}
	return errors.Join(append(faults, m.verifyExtensions(ctx, cluster.Home))...)
}

// verifyExtensions refuses a database that has the files' extensions out of the tenants' reach.
func (m *Migrator) verifyExtensions(ctx context.Context, place cluster.Place) error {
	extensions := m.plan.Extensions()
	if len(extensions) == 0 {
		return nil
	}
	return m.withSession(ctx, place, func(session *engine.Session) error {
		return session.CheckExtensions(ctx, extensions, m.config.SharedSchemas)
	})
}

// editedFiles returns the files whose text is not one that the registry accepts.
func (m *Migrator) editedFiles(ctx context.Context) ([]*source.File, error) {
	applied, err := m.registry.Applied(ctx)
	var edited []*source.File
	for _, a := range applied {
		if f := m.plan.File(a.Track, a.Version); f != nil && !slices.Contains(a.Checksums, f.Checksum) {
			edited = append(edited, f)
		}
	}
	return edited, err
}

// lateFiles returns those of files that come before a version that set holds.
func lateFiles(files []*source.File, set source.Set) []*source.File {
	return slices.DeleteFunc(slices.Clone(files), func(f *source.File) bool { return f.Version > set.Max(f.Track) })
}

// outOfOrder returns the failure of a schema that holds set and lacks a file
// that may not be applied late, or nil.
func (m *Migrator) outOfOrder(set source.Set) *engine.Failure {
	if m.plan == nil || m.config.AllowOutOfOrder {
		return nil
	}
	if late := lateFiles(m.plan.Pending(set), set); len(late) > 0 {
		return &engine.Failure{File: late[0], Err: lateError(late[0], set)}
	}
	return nil
}

func lateError(f *source.File, set source.Set) error {
	return fmt.Errorf("%s is missing where version %d is already applied; renumber it, or apply it late with Config.AllowOutOfOrder (--allow-out-of-order)",
		f.Name, set.Max(f.Track))
}
