//go:build linux

package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"time"
)

// syncthingConfig turns off discovery, relays and all other outside traffic. It scans only
// when asked, which avoids the watcher's delay.
const syncthingConfig = `<configuration version="36">
<folder id="f" path="%s" rescanIntervalS="0" fsWatcherEnabled="false"><device id="%s"/><device id="%s"/></folder>
<device id="%[2]s"><address>tcp://127.0.0.1:%[4]s</address></device>
<device id="%[3]s"><address>tcp://127.0.0.1:%[5]s</address></device>
<gui enabled="true" tls="false"><address>127.0.0.1:%[6]s</address><apikey>bench</apikey></gui>
<options><listenAddress>tcp://127.0.0.1:%[4]s</listenAddress><globalAnnounceEnabled>false</globalAnnounceEnabled>
<localAnnounceEnabled>false</localAnnounceEnabled><relaysEnabled>false</relaysEnabled><natEnabled>false</natEnabled>
<urAccepted>-1</urAccepted><autoUpgradeIntervalH>0</autoUpgradeIntervalH><crashReportingEnabled>false</crashReportingEnabled>
<stunKeepaliveStartS>0</stunKeepaliveStartS><reconnectionIntervalS>5</reconnectionIntervalS>
<startBrowser>false</startBrowser><setLowPriority>false</setLowPriority></options>
</configuration>`

type syncthing struct {
	home, id, port, gui string
}

// syncthingState has the fields that we read from several of its answers.
type syncthingState struct {
	NeedItems, NeedDeletes int
	Connections            map[string]struct{ Connected bool }
}

func (s syncthing) call(method, path string) (state syncthingState) {
	request := must(http.NewRequest(method, "http://127.0.0.1:"+s.gui+"/rest/"+path, nil))
	request.Header.Set("X-API-Key", "bench")
	response := must((&http.Client{Timeout: timeout, Transport: &http.Transport{DisableKeepAlives: true}}).Do(request))
	if method == http.MethodGet {
		check(json.NewDecoder(response.Body).Decode(&state))
	}
	if check(response.Body.Close()); response.StatusCode != http.StatusOK {
		check(errors.New("syncthing: " + path + ": " + response.Status))
	}
	return state
}

func syncthingPair(dir string) pair {
	p := folders(dir)
	var both [2]syncthing
	for i := range both {
		s := syncthing{home: filepath.Join(dir, fmt.Sprint("state", i)), port: newPort(), gui: newPort()}
		s.id = sh(`syncthing generate --home "$1" 2>&1 | grep -oE '([A-Z0-9]{7}-){7}[A-Z0-9]{7}' | sort -u`, s.home)
		both[i] = s
	}
	for i, folder := range []string{p.from, p.to} {
		s, other := both[i], both[1-i]
		config := fmt.Sprintf(syncthingConfig, folder, s.id, other.id, s.port, other.port, s.gui)
		check(os.WriteFile(filepath.Join(s.home, "config.xml"), []byte(config), 0o600))
		serve([]string{"STNOUPGRADE=1", "STMONITORED=1", "HOME=" + s.home}, "syncthing", "serve", "--home", s.home, "--no-browser", "--no-restart")
		awaitPort(s.gui)
	}
	from, to := both[0], both[1]
	await("Syncthing connects", 200*time.Millisecond, func() bool { return from.call(http.MethodGet, "system/connections").Connections[to.id].Connected })
	p.sync = func() {
		from.call(http.MethodPost, "db/scan?folder=f")
		await("Syncthing is done", 100*time.Millisecond, func() bool {
			remote := from.call(http.MethodGet, "db/completion?folder=f&device="+to.id)
			return remote.NeedItems+remote.NeedDeletes == 0
		})
	}
	p.nudge = func(name string) { from.call(http.MethodPost, "db/scan?folder=f&sub="+name) }
	return p
}
