package tenantmig_test

import (
	"flag"
	"net/http"
	"os"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/pressly/goose/v3"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/internal/pgtest"
)

// Only the examples here need a server. Tests that need one are in internal/integration.
func TestMain(m *testing.M) {
	flag.Parse()
	if testing.Short() {
		skipExamples()
	}
	os.Exit(pgtest.Run(m))
}

// skipExamples adds the examples to -skip, as an example cannot skip itself.
func skipExamples() {
	pattern := "^Example"
	if given := flag.Lookup("test.skip").Value.String(); given != "" {
		pattern += "|" + given
	}
	if err := flag.Set("test.skip", pattern); err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestOpenNamesTheRemedyForAWrongConfig(t *testing.T) {
	url := "postgres://" + must(pgtest.FreeAddr()) + "/unreachable"
	for says, change := range map[string]func(*tenantmig.Config){
		"DatabaseURL is empty":          func(c *tenantmig.Config) { c.DatabaseURL = "" },
		"set Config.Migrations":         func(c *tenantmig.Config) { c.Migrations = nil },
		"hold no file":                  func(c *tenantmig.Config) { c.Migrations = fstest.MapFS{} },
		"RequestTimeout is 10ns":        func(c *tenantmig.Config) { c.RequestTimeout = 10 },
		"LockTimeout is -1s":            func(c *tenantmig.Config) { c.LockTimeout = -time.Second },
		"the last migration is 1":       func(c *tenantmig.Config) { c.MinVersion = 7 },
		"DelayJitter is negative":       func(c *tenantmig.Config) { c.DelayJitter = -1 },
		"MaxConns is 3":                 func(c *tenantmig.Config) { c.MaxConns = 3 },
		"lists the registry's schema":   func(c *tenantmig.Config) { c.SharedSchemas = []string{"global"} },
		"must come from goose.NewGoMig": func(c *tenantmig.Config) { c.GoMigrations = []*goose.Migration{nil} },
		"which means DatabaseURL": func(c *tenantmig.Config) {
			c.Servers = map[string]tenantmig.Server{"default": {URL: url}}
		},
	} {
		config := tenantmig.Config{
			DatabaseURL: url,
			Migrations:  fstest.MapFS{"1_base.sql": {Data: []byte("-- +goose Up\nCREATE TABLE t ();")}},
		}
		change(&config)
		_, err := tenantmig.Open(t.Context(), config)
		if err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got error %v, want one that says %q", err, says)
		}
	}
}

func TestSubdomainResolver(t *testing.T) {
	resolve := tenantmig.Subdomain("Example.com")
	for host, want := range map[string]string{
		"acme.example.com":           "acme",
		"ACME.Example.COM:8443":      "acme",
		"acme.example.com.":          "acme",
		"acme.example.com.:80":       "acme",
		"example.com":                "",
		"acmeexample.com":            "",
		"acme.example.com.evil.test": "",
		"[::1]:80":                   "",
		"a.b.example.com":            "error",
		".example.com":               "error",
	} {
		got, err := resolve(&http.Request{Host: host})
		if err != nil {
			got = "error"
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", host, got, want)
		}
	}
}
