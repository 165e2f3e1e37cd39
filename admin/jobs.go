package admin

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"sync"

	"github.com/tenantmig/tenantmig"
)

const (
	maxRunning = 64
	maxKept    = 256
)

// jobs is the long work that this handler started. It ends with the Migrator at the latest.
type jobs struct {
	mu  sync.Mutex
	all []*job
}

type job struct {
	mu   sync.Mutex
	view jobView
	// err may be read once done is closed.
	err  error
	done chan struct{}
}

type jobView struct {
	ID     string `json:"id"`
	Kind   string `json:"kind"`
	Tenant string `json:"tenant,omitempty"`
	// State is "running", "done" or "failed".
	State   string                  `json:"state"`
	Report  *tenantmig.Report       `json:"report,omitempty"`
	Move    *tenantmig.MoveProgress `json:"move,omitempty"`
	Problem *tenantmig.Problem      `json:"problem,omitempty"`
}

// start runs work apart from the request. It refuses a second job of one kind for one tenant.
func (js *jobs) start(ctx context.Context, kind, tenant string, work func(context.Context, *job) error) (*job, error) {
	js.mu.Lock()
	defer js.mu.Unlock()
	running := 0
	for _, other := range js.all {
		if v := other.snapshot(); v.State == "running" {
			if running++; v.Kind == kind && v.Tenant == tenant {
				return nil, fmt.Errorf("%w: job %s is doing that", tenantmig.ErrMaintenance, v.ID)
			}
		}
	}
	if running >= maxRunning {
		return nil, errBusy
	}
	if len(js.all) >= maxKept {
		oldest := slices.IndexFunc(js.all, func(j *job) bool { return j.snapshot().State != "running" })
		js.all = slices.Delete(js.all, oldest, oldest+1)
	}
	j := &job{view: jobView{ID: rand.Text(), Kind: kind, Tenant: tenant, State: "running"}, done: make(chan struct{})}
	js.all = append(js.all, j)
	go func() {
		defer close(j.done)
		j.err = work(context.WithoutCancel(ctx), j)
		j.update(func(v *jobView) {
			if v.State = "done"; j.err != nil {
				v.State, v.Problem = "failed", new(problemOf(j.err))
			}
		})
	}()
	return j, nil
}

func (js *jobs) find(id string) *job {
	js.mu.Lock()
	defer js.mu.Unlock()
	if i := slices.IndexFunc(js.all, func(j *job) bool { return j.snapshot().ID == id }); i >= 0 {
		return js.all[i]
	}
	return nil
}

func (j *job) update(change func(*jobView)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change(&j.view)
}

func (j *job) snapshot() jobView {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.view
}

// accepted answers 202. root leads from the request's path to the handler's, whatever its prefix.
func (j *job) accepted(w http.ResponseWriter, root string) error {
	view := j.snapshot()
	w.Header().Set("Location", root+"jobs/"+view.ID)
	return respond(w, http.StatusAccepted, view)
}
