package tenantmig

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// This file decides what is to be migrated, and whether it may be. It does no I/O.

// goal is what one caller wants of a schema.
type goal struct {
	lane lane
	// to is the common version to stop at. Going up, 0 means every file.
	to   int64
	down bool
	// last, if set, is the file to stop after.
	last *source.File
	// gentle work is held by the circuit breaker. Work that a request waits for is not.
	gentle bool
	// force overrides a pause and an earlier failure.
	force bool
	// suspended includes suspended tenants.
	suspended bool
	// anonymous stops before the first file that depends on the tenant's ID.
	anonymous bool
	// actsAs is the tenant for whom a schema that is not yet its own is built.
	actsAs *Tenant
}

var errNothingToDo = errors.New("nothing to migrate")

// files returns the files to run on a schema that holds set, in order.
func (g goal) files(plan *source.Plan, set source.Set, controls *registry.Controls) []*source.File {
	if g.down {
		files, _ := rollback(plan, set, g.to)
		return files
	}
	files, _ := runnable(plan.Pending(set), controls)
	if i := slices.Index(files, g.last); i >= 0 {
		files = files[:i+1]
	} else if g.last != nil && set.Has(g.last.Track, g.last.Version) {
		return nil
	}
	// An extra set comes after all the common files, so it waits if they do.
	if end := slices.IndexFunc(files, func(f *source.File) bool {
		return g.to > 0 && f.Track == source.Common && f.Version > g.to || g.anonymous && f.ReadsTenant
	}); end >= 0 {
		return files[:end]
	}
	return files
}

// runnable cuts pending before the first contract file that a running build
// lacks, and returns that file too.
func runnable(pending []*source.File, controls *registry.Controls) ([]*source.File, *source.File) {
	for i, f := range pending {
		if f.Contract && len(lacking(f, controls)) > 0 {
			return pending[:i], f
		}
	}
	return pending, nil
}

// forgottenAfter is how many seconds overdue an instance counts as gone even
// though nobody has removed it, as when the whole service was down.
const forgottenAfter = 600

// lacking returns the running instances whose build does not have f.
func lacking(f *source.File, controls *registry.Controls) []registry.Instance {
	var builds []registry.Instance
	for _, instance := range controls.Instances {
		if instance.SetID != nil && instance.Overdue < forgottenAfter && !instance.Set.Has(f.Track, f.Version) {
			builds = append(builds, instance)
		}
	}
	return builds
}

// rollback returns the common files of set above to, last first, and why any cannot be undone.
func rollback(plan *source.Plan, set source.Set, to int64) ([]*source.File, error) {
	var files []*source.File
	var faults []error
	for _, version := range slices.Backward(set.Versions()[source.Common]) {
		if version <= to {
			break
		}
		switch f := plan.File(source.Common, version); {
		case f == nil:
			faults = append(faults, fmt.Errorf("version %d is applied, but this build has no such file", version))
		case f.NoDown != nil:
			faults = append(faults, f.NoDown)
		default:
			files = append(files, f)
		}
	}
	if len(faults) > 0 {
		return nil, refusef("cannot roll back to version %d: %w", to, errors.Join(faults...))
	}
	return files, nil
}

// suspect reports a row that contradicts itself, as after an edit by hand. Only the history can settle it.
func suspect(row *registry.Row) bool {
	return row.SchemaVersion != row.Set.Version() || row.State == registry.Pending && !row.Set.Empty()
}

// schemaLost reports a failure that is not a file's but the schema's own, at any version.
func schemaLost(row *registry.Row) bool {
	return row.State == registry.Failed && row.Failure != nil && row.Failure.File == ""
}

// failedFor reports whether the row has already failed on this very text of its next file.
func failedFor(row *registry.Row, files []*source.File) bool {
	if row.State != registry.Failed {
		return false
	}
	return len(row.FailedKeys) == 0 || len(files) > 0 && slices.Contains(row.FailedKeys, files[0].Key)
}

// permits returns why the row is not to be claimed for this goal, or nil.
func (g goal) permits(plan *source.Plan, row *registry.Row, controls *registry.Controls) error {
	files := g.files(plan, row.Set, controls)
	// A rollback must also wait for a migration that is still adding a file.
	unsettled := suspect(row) || g.down && row.State == registry.Migrating || unbuilt(row)
	switch {
	case row.Status == registry.Deleting:
		return ErrNotFound
	case len(files) == 0 && !unsettled:
		return errNothingToDo
	case row.Moving:
		return fmt.Errorf("%w: it is moving", ErrMaintenance)
	case row.Status == registry.Suspended && !g.suspended:
		return ErrSuspended
	case failedFor(row, files) && !g.force && !g.down:
		return failed(row)
	}
	if err := g.held(plan, row, controls); err != nil {
		return err
	}
	if row.RetryIn > 0 && row.Failure != nil {
		return later{row.RetryIn, (*MigrationError)(row.Failure)}
	}
	return nil
}

// held returns the control that stands in the goal's way, or nil. row may be nil.
func (g goal) held(plan *source.Plan, row *registry.Row, controls *registry.Controls) error {
	paused := controls.Paused
	if row != nil && row.Paused {
		paused = "for this tenant"
	}
	switch {
	case g.down && paused == "":
		return errors.New("migration was resumed during the rollback, so instances would apply the files again; run it once more")
	case g.down || g.force:
		return nil
	case paused != "":
		return fmt.Errorf("%w (%s); lift that with `tenantmig resume`", ErrPaused, paused)
	}
	if reason := haltOf(plan, controls); g.gentle && reason != "" {
		return fmt.Errorf("%w: %s; deploy a corrected file, or mend the tenants and run `tenantmig retry` and `tenantmig resume`", ErrHalted, reason)
	}
	return nil
}

// required returns the last of pending that a schema must have to serve requests,
// or nil. It need not have what is above minVersion, nor an optional file and those after it.
func required(pending []*source.File, set source.Set, minVersion int64, optional func(rest []*source.File) bool) (last *source.File) {
	for i, f := range pending {
		if f.Contract && optional(pending[i:]) {
			break
		}
		if minVersion == 0 || f.Track == source.Common && f.Version <= minVersion || f.Track != source.Common && set.Max(f.Track) == 0 {
			last = f
		}
	}
	return last
}

// blame returns the key under which a failure of a schema that holds set is remembered.
func (g goal) blame(plan *source.Plan, set source.Set) string {
	if plan == nil || g.down {
		return "other"
	}
	if pending := plan.Pending(set); len(pending) > 0 {
		return pending[0].Key
	}
	return "other"
}

// mayResume reports whether the goal could meet a file that was left half applied.
func (g goal) mayResume(plan *source.Plan, set source.Set) bool {
	return g.down || slices.ContainsFunc(plan.Pending(set), func(f *source.File) bool { return f.Up.NoTransaction })
}
