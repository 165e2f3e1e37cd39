package tenantmig

import (
	"errors"
	"net"
	"net/http"
	"strings"
)

// Header returns a Config.Resolver that reads the named header. A header that
// is empty, or repeated with different values, is an error.
func Header(name string) func(*http.Request) (string, error) {
	name = http.CanonicalHeaderKey(name)
	return func(r *http.Request) (string, error) {
		values := r.Header[name]
		if len(values) == 0 {
			return "", nil
		}
		for _, value := range values {
			if value == "" || value != values[0] {
				return "", errors.New("the " + name + " header is empty, or has conflicting values")
			}
		}
		return values[0], nil
	}
}

// Subdomain returns a Config.Resolver that takes the tenant "acme" from the host
// acme.domain, in any case, with any port or a trailing dot. The IDs that it
// finds are lower case. Other hosts have no tenant; a deeper subdomain is an error.
func Subdomain(domain string) func(*http.Request) (string, error) {
	suffix := "." + hostName(strings.TrimPrefix(domain, "."))
	return func(r *http.Request) (string, error) {
		label, ok := strings.CutSuffix(hostName(r.Host), suffix)
		if !ok {
			return "", nil
		}
		if label == "" || strings.Contains(label, ".") {
			return "", errors.New("the host is not one label under " + suffix[1:])
		}
		return label, nil
	}
}

func hostName(host string) string {
	if strings.Contains(host, ":") {
		if name, _, err := net.SplitHostPort(host); err == nil {
			host = name
		}
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}
