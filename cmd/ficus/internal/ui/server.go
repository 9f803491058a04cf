// Package ui serves the web page of `ficus ui`. The page is embedded, and reaches the
// daemon through the few calls in calls.go, which belong to it and to no other program.
package ui

import (
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"io/fs"
	"net/http"
	"strings"
	"sync/atomic"

	"ficus/cmd/ficus/internal/control"
)

//go:embed page
var page embed.FS

var headers = map[string]string{
	// Trusted types make the browser refuse any string that is given to it as markup.
	"Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
	"Cache-Control": "no-store", "Referrer-Policy": "no-referrer", "X-Content-Type-Options": "nosniff", "Cross-Origin-Resource-Policy": "same-origin",
}

// Server is an http.Handler. Every path begins with its token: a cookie would also go to
// every other port of this machine.
type Server struct {
	address, token, oneTimeToken string
	oneTimeUsed                  atomic.Bool
	routes                       http.Handler
}

// New serves at a loopback address. It connects for each call, so the daemon may restart.
func New(address string, connect func() (*control.Client, error)) *Server {
	files, _ := fs.Sub(page, "page") // the name is valid
	routes := http.NewServeMux()
	routes.Handle("GET /", http.FileServerFS(files))
	addCalls(routes, connect)
	s := &Server{address: address, token: rand.Text(), oneTimeToken: rand.Text()}
	s.routes = http.StripPrefix("/"+s.token, routes)
	return s
}

// URL leads to the page.
func (s *Server) URL() string { return "http://" + s.address + "/" + s.token + "/" }

// OnceURL redirects there, once. It is for a browser's command line, which other users can read.
func (s *Server) OnceURL() string { return "http://" + s.address + "/" + s.oneTimeToken }

func equal(given, secret string) bool {
	return subtle.ConstantTimeCompare([]byte(given), []byte(secret)) == 1
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for name, value := range headers {
		w.Header().Set(name, value)
	}
	_, port, _ := strings.Cut(s.address, ":")
	first, _, below := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	switch origin := r.Header.Get("Origin"); {
	case r.Host != s.address && r.Host != "localhost:"+port:
		http.Error(w, "This page answers only at "+s.address+".", http.StatusForbidden)
	case origin != "http://"+r.Host && (origin != "" || r.Method != http.MethodGet && r.Method != http.MethodHead):
		http.Error(w, "This page takes no request from another.", http.StatusForbidden)
	case equal(first, s.token) && below:
		s.routes.ServeHTTP(w, r)
	case equal(first, s.token) || equal(first, s.oneTimeToken) && !s.oneTimeUsed.Swap(true):
		http.Redirect(w, r, s.URL(), http.StatusSeeOther)
	default:
		http.Error(w, "Open the whole address that `ficus ui` printed.", http.StatusForbidden)
	}
}
