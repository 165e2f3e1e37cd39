package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"
	"golang.org/x/time/rate"

	"github.com/tenantmig/tenantmig"
)

// meter shows progress on standard error: one line that is redrawn on a
// terminal, and a plain line now and then in a pipe.
type meter struct {
	w            io.Writer
	terminal     bool
	width        int
	start, shown time.Time
	retries      rate.Sometimes
}

func (c *call) meter() *meter {
	m := &meter{w: c.cmd.ErrOrStderr(), start: time.Now(), retries: rate.Sometimes{Interval: 5 * time.Second}}
	if c.json {
		m.w = io.Discard
	}
	if file, ok := m.w.(*os.File); ok && term.IsTerminal(int(file.Fd())) && !c.verbose {
		m.terminal = true
		m.width, _, _ = term.GetSize(int(file.Fd()))
	}
	return m
}

// show prints line if it is time to, or if it is important.
func (m *meter) show(line string, important bool) {
	every := 2 * time.Second
	if m.terminal {
		every = 100 * time.Millisecond
	}
	if !important && time.Since(m.shown) < every {
		return
	}
	m.shown, line = time.Now(), printable(line, false)
	if !m.terminal {
		fmt.Fprintln(m.w, line)
		return
	}
	if runes := []rune(line); m.width > 1 && len(runes) >= m.width {
		line = string(runes[:m.width-1])
	}
	fmt.Fprint(m.w, "\r\x1b[K"+line)
}

func (m *meter) done() {
	if m.terminal {
		fmt.Fprint(m.w, "\r\x1b[K")
	}
}

// retry says now and then why a tenant is not getting through. It may be called beside the other methods.
func (m *meter) retry(e tenantmig.Event) {
	m.retries.Do(func() {
		m.done()
		fprintf(m.w, "%s will be tried again: %s\n", names([]string{e.Tenant}, 1), e.Err)
	})
}

func (m *meter) rollout(p tenantmig.Progress) {
	done := p.Migrated + p.Failed
	total := done + p.Remaining
	if total == 0 {
		return
	}
	line := fmt.Sprintf("%d/%d tenants, %d failed", done, total, p.Failed)
	if speed := float64(done) / time.Since(m.start).Seconds(); done > 0 {
		line += fmt.Sprintf(", %.1f/s, %s left", speed, time.Duration(float64(p.Remaining)/speed*float64(time.Second)).Round(time.Second))
	}
	if filled := 24 * done / total; m.terminal {
		line = "[" + strings.Repeat("#", filled) + strings.Repeat(".", 24-filled) + "] " + line
	}
	m.show(line, false)
}

func describeMove(p tenantmig.MoveProgress) string {
	if p.Table == "" || p.Step != "copying" && p.Step != "verifying" {
		return p.Step
	}
	return fmt.Sprintf("%s table %s (%d of %d), %.1f MB copied", p.Step, p.Table, min(p.TablesDone+1, p.Tables), p.Tables, float64(p.Bytes)/1e6)
}
