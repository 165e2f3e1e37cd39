package integration

import (
	"fmt"
	"os"
	"time"

	"github.com/tenantmig/tenantmig/internal/instance"
)

// start runs an instance as a process of its own.
func (f *fleet) start(migrations files, spec instance.Spec) *instance.Process {
	f.t.Helper()
	spec.Dir = f.t.TempDir()
	if spec.DatabaseURL == "" {
		spec.DatabaseURL = f.URL
	}
	if spec.RequestTimeout == 0 {
		spec.RequestTimeout = time.Minute
	}
	spec.DelayBetween = -1
	f.ok(os.CopyFS(spec.Dir, migrations.fs()))
	p, err := instance.Start(spec, f.t.Output())
	f.ok(err)
	f.t.Cleanup(func() {
		if err := p.Kill(); err != nil {
			f.t.Errorf("an instance failed by itself: %v", err)
		}
	})
	return p
}

// call sends a request to a process in the background. The result is its status and body.
func (f *fleet) call(p *instance.Process, tenant, path string) func() string {
	return background(f.t, func() string {
		status, body := p.Call(f.ctx, tenant, path)
		return fmt.Sprint(status, " ", body)
	})
}
