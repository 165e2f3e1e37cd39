package provision

import (
	"context"
	"fmt"

	"github.com/tenantmig/tenantmig/internal/policy"
	"github.com/tenantmig/tenantmig/internal/registry"
	"github.com/tenantmig/tenantmig/internal/source"
)

// signUp is the goal of a new tenant.
var signUp = policy.Goal{Lane: policy.RequestLane}

// controls reads a pause anew, so that no sign-up is refused for one that has just been lifted.
func (p *Provisioner) controls(ctx context.Context) (*registry.Controls, error) {
	controls, err := p.Monitor.Current(ctx)
	if err != nil || controls.Paused == "" {
		return controls, err
	}
	return p.Monitor.Refresh(ctx)
}

// checkPause refuses a row, before it is entered, that a pause would keep from being built.
func (p *Provisioner) checkPause(row *registry.Row, controls *registry.Controls) error {
	err := signUp.Held(p.Plan, row, controls)
	if to, rolledBack := controls.RolledBackTo(); err != nil && rolledBack {
		return fmt.Errorf("only a build whose files end at version %d can create tenants now: %w", to, err)
	}
	return err
}

// suits reports whether a spare can become the tenant that row describes. In a pause it must need no file.
func (p *Provisioner) suits(spare, row *registry.Row, controls *registry.Controls) bool {
	if controls.Paused == "" {
		return true
	}
	if to, rolledBack := controls.RolledBackTo(); rolledBack && spare.SchemaVersion > to {
		return false
	}
	return spare.SchemaVersion >= p.Plan.Set().Max(source.Common) && len(row.Set.Extras()) == 0
}

// Withdrawn is the error of a sign-up that a pause overtook before its first file. Its row is left to be deleted.
type Withdrawn struct {
	Row   *registry.Row
	Cause error
}

func (w Withdrawn) Error() string { return w.Cause.Error() }
func (w Withdrawn) Unwrap() error { return w.Cause }

// withdraw takes back a row that this sign-up entered, unless it has had a file, and so may have been served.
func (p *Provisioner) withdraw(ctx context.Context, row *registry.Row, cause error) error {
	if !row.NeedsProvisioning() {
		return cause
	}
	if err := p.Registry.Withdraw(ctx, row); err != nil {
		return fmt.Errorf("it is entered, and will be built after the pause: %w", cause)
	}
	return Withdrawn{Row: row, Cause: cause}
}
