package daemon

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"ficus/cmd/ficus/internal/daemon/handlers/status"
)

// serveMetrics serves Prometheus metrics. They contain no paths.
func (d *daemon) serveMetrics() (stop func(), err error) {
	if d.Metrics == "" {
		return func() {}, nil
	}
	listener, err := net.Listen("tcp", d.Metrics)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w; set FICUS_METRICS to another HOST:PORT, or unset it", err)
	}
	registry, routes := prometheus.NewRegistry(), http.NewServeMux()
	registry.MustRegister(collector{status.StatusHandler{Volumes: d.volumes, Mesh: d.mesh}}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 2}))
	server := &http.Server{Handler: routes, ReadHeaderTimeout: 10 * time.Second, ErrorLog: slog.NewLogLogger(d.Logger.Handler(), slog.LevelDebug)}
	go func() { _ = server.Serve(listener) }() // it ends with stop
	return func() { _ = server.Close() }, nil
}

// collector is a prometheus.Collector.
type collector struct{ status status.StatusHandler }

// Describe sends nothing, because volumes and peers come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func one(yes bool) float64 {
	if yes {
		return 1
	}
	return 0
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	for _, vol := range c.status.Volumes.All() {
		labels := prometheus.Labels{"volume": vol.Replica.Volume().String()}
		put := func(kind prometheus.ValueType, name, help string, value float64) {
			out <- prometheus.MustNewConstMetric(prometheus.NewDesc("ficus_"+name, help, nil, labels), kind, value)
		}
		for op, counted := range vol.Meter.Figures() {
			labels["op"] = op.String()
			put(prometheus.CounterValue, "calls_total", "File operations through the mount.", float64(counted.Calls))
			put(prometheus.CounterValue, "call_errors_total", "Those that failed, as a lookup of a missing name does.", float64(counted.Errors))
			put(prometheus.CounterValue, "call_seconds_total", "The time that they took.", counted.Time.Seconds())
		}
		delete(labels, "op")
		v, err := c.status.Describe(vol)
		put(prometheus.GaugeValue, "healthy", "Whether the volume can be read, and is mounted if it should be.", one(err == nil && len(v.GetProblem()) == 0))
		put(prometheus.GaugeValue, "conflicts", "Conflicts that need a person.", float64(v.GetConflicts()))
		put(prometheus.GaugeValue, "unsent_changes", "Changes that no other full replica has.", float64(v.GetUnsent()))
		put(prometheus.GaugeValue, "missing_files", "Files whose bytes have not come.", float64(v.GetMissing()))
		put(prometheus.GaugeValue, "late_files", "Files whose copies are later than their policies allow.", float64(v.GetLate()))
		put(prometheus.GaugeValue, "tombstones", "Deleted names that are not yet collected.", float64(v.GetTombstones()))
		put(prometheus.GaugeValue, "stored_bytes", "Content in the store, history included.", float64(v.GetStored()))
		put(prometheus.GaugeValue, "free_bytes", "Room on the store's disk.", float64(v.GetFree()))
		for _, p := range v.GetPeers() {
			labels["peer"], labels["id"] = string([]rune(string(p.GetName()))), p.GetId()
			put(prometheus.GaugeValue, "peer_connected", "Whether there is a link to the peer.", one(p.GetConnected()))
			put(prometheus.GaugeValue, "peer_lag_updates", "Updates that the peer lacked at its last report.", float64(p.GetLag()))
		}
	}
}
