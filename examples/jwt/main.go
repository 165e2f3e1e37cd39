// Jwt takes each request's tenant from a verified token, so that no caller can
// choose one. It prints a request to try. From examples/orders:
//
//	DATABASE_URL=postgres://... go run ../jwt
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/tenantmig/tenantmig"
)

type claims struct {
	Tenant string `json:"tenant"`
	jwt.RegisteredClaims
}

type verifiedKey struct{}

// authenticate goes in front of the middleware, so a stranger cannot even start a migration.
func authenticate(key []byte, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		keyOf := func(*jwt.Token) (any, error) { return key, nil }
		var c claims
		_, err := jwt.ParseWithClaims(token, &c, keyOf,
			jwt.WithValidMethods([]string{"HS256"}), jwt.WithExpirationRequired())
		if err != nil || c.Tenant == "" {
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "a valid token is required", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), verifiedKey{}, c.Tenant)))
	})
}

func verifiedTenant(r *http.Request) (string, error) {
	id, _ := r.Context().Value(verifiedKey{}).(string)
	return id, nil
}

func whoami(w http.ResponseWriter, r *http.Request) {
	tenant, _ := tenantmig.FromContext(r.Context())
	fmt.Fprintf(w, "tenant %q at version %d\n", tenant.ID, tenant.Version)
}

func issue(key []byte, tenant string, life time.Duration) (string, error) {
	expiry := jwt.NewNumericDate(time.Now().Add(life))
	c := claims{Tenant: tenant, RegisteredClaims: jwt.RegisteredClaims{ExpiresAt: expiry}}
	return jwt.NewWithClaims(jwt.SigningMethodHS256, c).SignedString(key)
}

func main() { log.Fatal(run(context.Background())) }

func run(ctx context.Context) error {
	m, err := tenantmig.Open(ctx, tenantmig.Config{
		DatabaseURL: os.Getenv("DATABASE_URL"),
		Migrations:  os.DirFS("migrations"),
		Resolver:    verifiedTenant,
	})
	if err != nil {
		return err
	}
	defer m.Close()
	_, err = m.Tenants().Create(ctx, "acme", tenantmig.CreateOptions{Exclusive: true})
	if err != nil && !errors.Is(err, tenantmig.ErrExists) { // a real sign-up would stop at that too
		return err
	}
	key := []byte(rand.Text()) // a real service gets its identity provider's
	token, err := issue(key, "acme", time.Hour)
	if err != nil {
		return err
	}
	fmt.Printf("curl -H 'Authorization: Bearer %s' 127.0.0.1:8080\n", token)
	return http.ListenAndServe("127.0.0.1:8080", authenticate(key, m.Middleware(http.HandlerFunc(whoami))))
}
