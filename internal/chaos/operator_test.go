package chaos

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/owner"
)

// visit does what only an operator can. The fleet first has to settle unaided, so that no repair hides a fault.
func (w *world) visit() {
	w.pending.Wait()
	began := w.log.now()
	s := w.settle()
	var use, remove []string
	for _, r := range s.rows {
		switch {
		case r.Status != "active":
		case w.roster.isRetired(r.ID):
			w.log.add(entry{Kind: survival, Tenant: r.ID, Sent: began})
			remove = append(remove, r.ID)
		case s.isRefused(r):
			w.write(w.newest, r.ID)
			w.log.add(entry{Kind: refusal, Tenant: r.ID, Body: s.status.troubleOf(r.ID), Sent: began})
			if label := s.bestCopyOf(r.ID); label != "" {
				use = append(use, label)
				continue
			}
			w.roster.retire(r.ID)
			w.log.add(entry{Kind: farewell, Tenant: r.ID, Sent: w.log.now()})
			remove = append(remove, r.ID)
		}
	}
	// The checker asks why these are gone.
	for _, id := range w.roster.all() {
		if !s.has(id) {
			w.roster.retire(id)
		}
	}
	// A tenant whose schema is gone can be deleted only after a repair.
	remove = slices.DeleteFunc(remove, func(id string) bool { return w.delete(w.newest, id) })
	if len(use) > 0 || len(remove) > 0 {
		w.repairAndDelete(use, remove)
	}
	w.log.add(entry{Kind: visit, Sent: began})
}

func (w *world) repairAndDelete(use, remove []string) {
	deadline := time.Now().Add(*patience)
	if !w.insist(fmt.Sprint("repair, using ", use), deadline, func() bool { return w.repair(use) }) {
		return
	}
	for _, id := range remove {
		w.insist("delete "+id, deadline, func() bool { return w.delete(w.newest, id) || !w.isRegistered(id) })
	}
}

// bestCopyOf returns the label of a tenant's fullest copy that status names, or "".
func (s state) bestCopyOf(id string) string {
	copies := slices.DeleteFunc(s.named(), func(c dataCopy) bool {
		return c.tenant() != id || c.Mark.Is(owner.Incoming)
	})
	if len(copies) == 0 {
		return ""
	}
	return slices.MaxFunc(copies, func(a, b dataCopy) int { return len(a.Tokens) - len(b.Tokens) }).Label()
}

func (w *world) repair(use []string) (done bool) {
	e := entry{Kind: repair, Request: strings.Join(use, " "), Sent: w.log.now()}
	m := must(tenantmig.Connect(w.t.Context(), w.toolConfig()))
	defer m.Close()
	repairs, err := m.Fleet().RepairWith(w.t.Context(), tenantmig.RepairOptions{Use: use})
	e.Body = fmt.Sprintf("error %v, mended %v, problems %v", err, repairs.Mended, repairs.Problems)
	w.log.add(e)
	return err == nil
}

func (w *world) isRegistered(id string) bool {
	s, err := w.look()
	return err != nil || s.has(id)
}

// insist fails the test unless try succeeds by the deadline.
func (w *world) insist(what string, deadline time.Time, try func() (done bool)) (done bool) {
	for !try() {
		if time.Now().After(deadline) {
			w.t.Errorf("at %s, the run could not %s", w.log.now().Round(time.Second), what)
			return false
		}
		time.Sleep(200 * time.Millisecond)
	}
	return true
}

// settle gives the instances time to finish, unaided, and reports what they did not.
func (w *world) settle() state {
	deadline := time.Now().Add(*patience)
	for ; ; time.Sleep(300 * time.Millisecond) {
		s, err := w.look()
		late := time.Now().After(deadline)
		if err != nil && late {
			w.t.Fatalf("look at the fleet: %v", err)
		}
		if err != nil {
			continue
		}
		open := s.unsettled()
		maps.DeleteFunc(open, func(name, _ string) bool { return w.reported[name] })
		if len(open) > 0 && !late {
			continue
		}
		for _, name := range slices.Sorted(maps.Keys(open)) {
			w.t.Errorf("at %s, %s: %s", w.log.now().Round(time.Second), name, open[name])
			w.reported[name] = true
		}
		w.keepEvidence(s)
		return s
	}
}

func (w *world) keepEvidence(s state) {
	text := must(json.Marshal(map[string]any{"rows": s.rows, "left over": s.leftOver(), "status": s.status}))
	name := fmt.Sprintf("state-%05.0f.json", w.log.now().Seconds())
	must(0, os.WriteFile(filepath.Join(w.dir, name), text, 0o644))
}

// awaitOnlyLiveSessions waits until nothing is left of the instances that were killed.
func (w *world) awaitOnlyLiveSessions() {
	w.home.db.Await("SELECT count(*) = $1 FROM global.tenant_instance", instances)
	for _, s := range w.servers() {
		// An orchestrator's look at a row may hold a lock for a moment.
		s.db.Await("SELECT NOT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory')")
	}
}
