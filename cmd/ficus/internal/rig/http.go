package rig

import (
	"io"
	"net/http"
	"testing"
)

// Fetch makes one request, past any proxy.
func Fetch(t *testing.T, request *http.Request) (status int, body string) {
	t.Helper()
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	Check(t, err)
	data, err := io.ReadAll(response.Body)
	Check(t, err)
	Check(t, response.Body.Close())
	return response.StatusCode, string(data)
}
