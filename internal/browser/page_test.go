package browser

import (
	"context"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

var screenshots = flag.String("screenshots", "", "write pictures of the page to this folder")

type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T, url string) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.WSURLReadTimeout(2*time.Minute),
	)
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	b := browser{t, ctx}
	withPassword := strings.Replace(url, "://", "://operator:secret@", 1)
	b.do(chromedp.EmulateViewport(1100, 800), chromedp.Navigate(withPassword+"/"))
	b.await("(window.confirm = () => true)()")
	return b
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, actions...); err != nil {
		b.t.Fatalf("drive Chromium (Debian: apt-get install chromium): %v", err)
	}
}

func (b browser) await(script string) {
	b.t.Helper()
	pgtest.Eventually(b.t, script, func() bool {
		return must(chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+script+")")))
	})
}

func (b browser) shows(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelector(%q).innerText.includes(%q)", selector, text))
}

// press tabs to the control with the given text, and presses Enter.
func (b browser) press(text string) {
	b.t.Helper()
	for range 100 {
		b.do(chromedp.KeyEvent(kb.Tab))
		focused := must(chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.activeElement.innerText")))
		if focused == text {
			b.do(chromedp.KeyEvent(kb.Enter))
			return
		}
	}
	b.t.Fatalf("the keyboard does not reach %q", text)
}

func (b browser) picture(name string) {
	if *screenshots != "" {
		png := must(chromedp.Run(b.ctx, chromedp.CaptureScreenshot()))
		if err := os.WriteFile(*screenshots+"/"+name+".png", png, 0o644); err != nil {
			b.t.Fatal(err)
		}
	}
}

func TestThePageShowsAndSteersARollout(t *testing.T) {
	db, ctx := pgtest.New(t), t.Context()
	old := open(t, db, "CREATE TABLE orders (ref text)")
	ids := []string{"acme", "globex", "initech"}
	for i := range 57 {
		ids = append(ids, fmt.Sprintf("shop-%02d", i))
	}
	for i, id := range ids {
		schema := must(old.Tenants().Create(ctx, id)).Schema
		if i < 3 {
			db.Exec("INSERT INTO " + schema + ".orders VALUES ('A-1'), ('A-1')")
		}
	}
	m := open(t, db, "CREATE TABLE orders (ref text)", "ALTER TABLE orders ADD UNIQUE (ref)")
	b := newBrowser(t, mount(t, m))
	b.shows("#headline", "0 of 60")

	// It follows the fleet by itself.
	must(m.Fleet().Up(ctx, tenantmig.Rollout{Tenants: ids[3:40]}))
	_, _ = m.Fleet().Up(ctx, tenantmig.Rollout{Tenants: ids[:3]})
	b.shows("#banners", "Halted. 3 of the 40")
	b.shows("#versions", "20 behind, 3 failed")
	b.shows("#failures", "3 tenants: acme, globex, initech")
	b.picture("fleet")

	b.press("acme")
	b.shows("#detail", "failed at v1")
	b.picture("tenant")
	b.press("Retry")
	db.Await("SELECT state IS NULL FROM global.tenant WHERE id = 'acme'")
	b.press("Suspend")
	b.shows("#detail", "Unsuspend")
	b.do(chromedp.KeyEvent(kb.Escape))
	b.press("Resume")
	b.await("!document.querySelector('#banners').innerText")
	b.press("Migrate now")
	b.shows("#headline", "57 of 59")
	b.press("Pause")
	b.shows("#banners", "Paused by an operator")

	// The pause keeps these rows as they are.
	db.Exec(`UPDATE global.tenant SET retries = 4, blocked_by = '{77}', failure = '{"message": "<b>lock</b> timeout"}'
		WHERE id = 'shop-00'`)
	db.Exec(`INSERT INTO global.tenant_background (serial, track, version, file, rows_done, done, reported_at)
		SELECT serial, '', 3, '3_<i>fill.sql', 42000, 0.42, now() FROM global.tenant WHERE id = 'shop-01'`)
	b.shows("#activity", "shop-00 will be tried again (tried 4 times so far, blocked by pid 77): <b>lock</b> timeout")
	b.shows("#backfills", "shop-01 has stopped in 3_<i>fill.sql · 42% done · 42,000 rows")
	b.do(chromedp.EmulateViewport(1100, 1000))
	b.picture("backfill")
	b.press("shop-01")
	b.shows("#detail", "42% done")
	b.do(chromedp.KeyEvent(kb.Escape))

	// The driver types the slash even though the page takes the key.
	b.do(chromedp.KeyEvent("/"), chromedp.KeyEvent(kb.Backspace+"SHOP-4"))
	b.await("document.querySelectorAll('#tenants tr').length === 10")
	b.do(chromedp.EmulateViewport(360, 740))
	b.await("document.documentElement.scrollWidth <= 360")
	b.picture("phone")
}

func TestThePageShowsTextAsTextAmongFiftyThousandTenants(t *testing.T) {
	db := pgtest.New(t)
	hostile := `<img src=x onerror="document.title='hit'">` + strings.Repeat("w", 150)
	m := open(t, db, "DO 'BEGIN RAISE ''<img src=y>''; END'")
	_, _ = m.Tenants().Create(t.Context(), hostile)
	db.Exec("INSERT INTO global.tenant (id, schema_name) SELECT 't' || i, i FROM generate_series(1, 49999) i")
	b := newBrowser(t, mount(t, m))
	b.shows("#headline", "of 50,000")
	b.shows("#failures", "<img src=y>")
	b.press("Next")
	b.await("!document.querySelector('#tenants').innerText.includes('<img')")
	b.press(hostile)
	b.shows("#detail", "failed at v0")
	b.do(chromedp.EmulateViewport(360, 740))
	b.await("!document.querySelector('img') && " +
		"document.querySelectorAll('*').length < 500 && " +
		"document.documentElement.scrollWidth <= 360")
}
