package audit

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// Changes is what repair is to accept of the files.
type Changes struct {
	Edited     []*source.File
	Renumbered []policy.Pair
}

// Changes returns what is to be accepted, or ErrRefused if that would leave some file unrun for good.
func (a *Auditor) Changes(ctx context.Context) (Changes, error) {
	v, err := a.judge(ctx)
	if err != nil {
		return Changes{}, err
	}
	faults := append(v.Clashes(), v.squashes()...)
	// An edit beside a deleted file is how a squash looks.
	if len(v.Edited)+len(v.Renumbered) > 0 {
		faults = append(faults, v.dropped...)
	}
	if len(faults) > 0 {
		return Changes{}, errs.Refusef("repair runs no migration, so it cannot accept the files: %w",
			errors.Join(faults...))
	}
	return Changes{Edited: v.Edited, Renumbered: v.Renumbered}, nil
}

// squashes finds each emptied file whose work may have gone into an edited one that a lagging schema already has.
func (v *verdict) squashes() (faults []error) {
	for _, emptied := range v.Edited {
		wouldMiss := func(set source.Set) bool {
			hasGrown := func(f *source.File) bool { return !f.DoesNothing() && set.Has(f.Track, f.Version) }
			lacks := set.HasTrack(emptied.Track) && !set.Has(emptied.Track, emptied.Version)
			return lacks && slices.ContainsFunc(v.Edited, hasGrown)
		}
		if emptied.DoesNothing() && slices.ContainsFunc(v.sets, wouldMiss) {
			faults = append(faults, fmt.Errorf("%s was emptied, and some tenants have not had it yet; "+
				"bring them up with the old files first", emptied.Name))
		}
	}
	return faults
}

// Accept records the changes. Each history takes its new versions when it is next claimed.
func (a *Auditor) Accept(ctx context.Context, changes Changes) error {
	defer a.recent.Clear()
	defer a.admission.Clear()
	if len(changes.Renumbered) > 0 {
		if err := a.renumber(ctx, changes.Renumbered); err != nil {
			return err
		}
	}
	return a.Registry.Accept(ctx, changes.Edited)
}

func (a *Auditor) renumber(ctx context.Context, pairs []policy.Pair) error {
	controls, err := a.Registry.Controls(ctx)
	if err != nil {
		return err
	}
	var n registry.Renumbering
	var files []*source.File
	for _, p := range pairs {
		change := registry.VersionChange{Track: p.File.Track, From: p.Was.Version, To: p.File.Version}
		n.Changes = append(n.Changes, change)
		files = append(files, p.File)
	}
	n.ID = fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, len(controls.Renumberings), n.Changes)))

	var builds []string
	for _, instance := range controls.Instances {
		hasOld := func(c registry.VersionChange) bool { return instance.Set.Has(c.Track, c.From) }
		if instance.Overdue < 0 && slices.ContainsFunc(n.Changes, hasOld) {
			builds = append(builds, instance.Name)
		}
	}
	if len(builds) > 0 {
		return errs.Refusef("running builds have the files under their old versions, and would run them again; "+
			"stop them first: %s", strings.Join(builds, ", "))
	}
	err = a.Registry.Renumber(ctx, n, controls.Version)
	if errors.Is(err, errs.ErrStale) {
		return errs.Refusef("an instance started or stopped meanwhile; run it again")
	}
	if err != nil {
		return err
	}
	return a.Registry.Rename(ctx, files)
}
