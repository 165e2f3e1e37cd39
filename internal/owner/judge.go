package owner

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tenantmig/tenantmig/internal/cluster"
	"github.com/tenantmig/tenantmig/internal/errs"
	"github.com/tenantmig/tenantmig/internal/registry"
)

// Identity is who this process works for.
type Identity struct {
	Owner
	// Original is the home that the registry's rows were written for. If
	// that is not Home, the registry is a copy, or has moved and not been told.
	Original cluster.Address
}

// Mismatch is data that is not what the registry takes it for. It is an errs.ErrRefused.
type Mismatch struct {
	Reason string
	// Foreign marks data of another registry's. Otherwise the tenant may be found elsewhere.
	Foreign bool
}

func (m *Mismatch) Error() string { return m.Reason }

// Is makes it an errs.ErrRefused.
func (m *Mismatch) Is(target error) bool { return target == errs.ErrRefused }

// IsMismatch reports whether err holds a Mismatch.
func IsMismatch(err error) bool {
	_, ok := errors.AsType[*Mismatch](err)
	return ok
}

func mismatchf(format string, args ...any) error {
	return &Mismatch{Reason: fmt.Sprintf(format, args...)}
}

// Owns reports whether a marked copy is this registry's.
//
// A copy of the registry has the fleet's ID too, so that alone counts only for what was
// copied with it: its own database. A registry that was lost and installed anew has the old one's home.
func (id Identity) Owns(c Copy) bool {
	if c.Mark == nil || c.Mark.Registry != id.Registry {
		return false
	}
	return c.Mark.Home == id.Home || c.Place == cluster.Home && c.Mark.Fleet == id.Fleet
}

// CheckOwner refuses a copy that is another registry's. One with no mark is judged by whether this registry is a copy.
func (id Identity) CheckOwner(c Copy) error {
	other := id.Owner
	switch {
	case c.Mark == nil && (c.Place == cluster.Home || id.Original == id.Home), id.Owns(c):
		return nil
	case c.Mark == nil:
		other.Home = id.Original
	case c.Mark.Schema == "":
		return &Mismatch{Foreign: true, Reason: fmt.Sprintf("the comment on %s holds a mark that cannot be read; "+
			"if you know whose data it is, remove the line that starts with \"tenantmig\", "+
			"and run `tenantmig repair`", describe(c))}
	default:
		other = c.Mark.Owner
	}
	return &Mismatch{Foreign: true, Reason: fmt.Sprintf("%s belongs to %s; only if that registry is out of use "+
		"for good and this one replaces it, run `tenantmig repair --rehome %s`", describe(c), other, other.Fleet)}
}

func describe(c Copy) string {
	if c.Database != "" {
		return fmt.Sprintf("database %q on server %q", c.Database, c.Server)
	}
	return fmt.Sprintf("schema %q on server %q", c.Schema, c.Server)
}

// Missing is the error of a row whose schema or database is not there.
func Missing(row *registry.Row) error {
	return mismatchf("%s is missing; restore it and run `tenantmig repair`, which also looks for it elsewhere; "+
		"if it was deleted on purpose, run `tenantmig delete` after that",
		describe(Copy{Place: row.Place, Schema: row.Schema}))
}

// Judge returns why a row may not use the copy that it names, or nil. outdated
// is set if it may, but the mark is yet to be written or does not say so yet.
func (id Identity) Judge(row *registry.Row, c Copy) (outdated bool, err error) {
	if !c.Exists() {
		return false, Missing(row)
	}
	if row.ID == registry.GlobalID {
		return false, nil // it is not the library's schema, and several services may share it
	}
	if err := id.CheckOwner(c); err != nil {
		return false, err
	}
	m := c.Mark
	switch {
	case m == nil:
		return true, nil
	case row.Status == registry.Spare && m.State == Spare, row.Status == registry.Staging && m.State == Incoming:
		return false, nil
	case row.Status == registry.Spare || row.Status == registry.Staging:
		return false, mismatchf("%s is in use by %s", describe(c), tenantName(m.Tenant))
	case m.State == Spare:
		return true, nil // an older build has handed it out, or its server has lost the new mark
	case m.Tenant != row.ID:
		return false, mismatchf("%s holds the data of %s; `tenantmig delete` removes this tenant and leaves that data",
			describe(c), tenantName(m.Tenant))
	case m.State != Live:
		return false, mismatchf("%s %s; `tenantmig repair` looks for the live copy, "+
			"and `tenantmig repair --use %s` would serve this one as it is", describe(c), m.State.explain(), c.Label())
	}
	return m.Schema != row.Schema || m.Server != row.Server || m.Role != row.Role, nil
}

func tenantName(id string) string {
	if name, internal := strings.CutPrefix(id, " "); internal {
		return "the " + name
	}
	return fmt.Sprintf("tenant %q", id)
}

func (s State) explain() string {
	switch s {
	case Incoming:
		return "is a move's target that was never filled"
	case Moved:
		return "is the old copy from before a move"
	case Superseded:
		return "was set aside for another copy"
	case Deleted:
		return "was being deleted"
	}
	return fmt.Sprintf("is marked %q", s)
}

// Describe says what a marked copy is, for people.
func (c Copy) Describe() string {
	if c.Mark.State == Live {
		return fmt.Sprintf("%s holds data of %s", describe(c), tenantName(c.Mark.Tenant))
	}
	return fmt.Sprintf("%s, of %s, %s", describe(c), tenantName(c.Mark.Tenant), c.Mark.State.explain())
}
