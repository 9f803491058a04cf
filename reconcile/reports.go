package reconcile

import (
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/reconcile/internal/rules"
	"ficus/vv"
)

// reportsSetting holds a pb.SnapshotHeader with a knowledge and all reports.
const reportsSetting = "reconcile/reports"

func (r *Replicator) lastReports() rules.Reports { return *r.reports.Load() }

// mostReports is how many reports fit in one snapshot. A few bytes can stand for a whole
// vector, so the size of the message does not bound the memory that they take.
func mostReports(knowledge vv.Vector) int {
	const maxEntries = 1 << 21
	return min(api.MaxMembers, maxEntries/max(1, len(knowledge)))
}

// encodeReports encodes the reports that wanted picks, as differences from knowledge. Any that
// do not fit go with a later snapshot.
func encodeReports(reports rules.Reports, knowledge vv.Vector, wanted func(api.MemberID, rules.Serial) bool) []*pb.Report {
	var messages []*pb.Report
	for _, member := range slices.Sorted(maps.Keys(reports)) {
		if report := reports[member]; wanted(member, report.Serial) && len(messages) < mostReports(knowledge) {
			messages = append(messages, &pb.Report{
				Member: uint64(member), Serial: uint64(report.Serial), Knowledge: report.Knowledge.Diff(knowledge),
				Floor: report.Floor.Diff(report.Knowledge), Missing: vv.EncodeStamps(report.Missing), MissingMore: report.MissingMore,
				OnDemand: report.OnDemand, Lacks: vv.EncodeStamps(report.Lacks), Whole: report.Whole.Diff(nil),
				Policies: convertIDs[uint64](report.Policies),
			})
		}
	}
	return messages
}

func convertIDs[To, From api.PolicyID | uint64](ids []From) (converted []To) {
	for _, id := range ids {
		converted = append(converted, To(id))
	}
	return converted
}

func decodeReports(messages []*pb.Report, knowledge vv.Vector) (rules.Reports, error) {
	if len(messages) > mostReports(knowledge) {
		return nil, fmt.Errorf("%w: %d reports on %d writers", api.ErrTooBig, len(messages), len(knowledge))
	}
	var d api.Decoder
	reports := rules.Reports{}
	for _, m := range messages {
		report := rules.Report{Serial: rules.Serial(m.GetSerial()), Missing: d.Stamps(m.GetMissing()), MissingMore: m.GetMissingMore()}
		report.OnDemand, report.Lacks = m.GetOnDemand(), d.Stamps(m.GetLacks())
		report.Whole, report.Policies = d.Vector(nil, m.GetWhole()), convertIDs[api.PolicyID](m.GetPolicies())
		report.Knowledge = d.Vector(knowledge, m.GetKnowledge())
		report.Floor = d.Vector(report.Knowledge, m.GetFloor())
		// A report counts only together with the updates that it covers.
		if !knowledge.Covers(report.Knowledge) || !report.Knowledge.Covers(report.Floor) || max(len(report.Missing), len(report.Lacks), len(report.Policies)) > api.MaxMissing ||
			slices.ContainsFunc(report.Missing, func(s vv.Stamp) bool { return s.Counter == 0 }) {
			return nil, fmt.Errorf("%w report of member %s: it goes beyond its snapshot", api.ErrInvalid, api.MemberID(m.GetMember()))
		}
		reports[api.MemberID(m.GetMember())] = report
	}
	return reports, d.Err
}

func (r *Replicator) loadReports() error {
	value, err := r.replica.Setting(reportsSetting)
	if err != nil {
		return err
	}
	var m pb.SnapshotHeader
	d := api.Decoder{Err: proto.Unmarshal(value, &m)}
	knowledge, status := d.Vector(nil, m.GetKnowledge()), r.replica.Status()
	reports, err := decodeReports(m.GetReports(), knowledge)
	// After a rebuild, the stored reports may cover updates that this replica has lost.
	if err != nil || d.Err != nil || status.NeedsResync || !status.Knowledge.Covers(knowledge) {
		reports = rules.Reports{} // gossip brings them all again
	}
	r.reports.Store(&reports)
	return nil
}

// storeReports is called with r.reporting held. Reports reach the disk after the merges that
// they came with, as the store keeps the order of writes.
func (r *Replicator) storeReports(reports rules.Reports) error {
	knowledge := r.replica.Status().Knowledge
	all := func(api.MemberID, rules.Serial) bool { return true }
	value, err := proto.Marshal(&pb.SnapshotHeader{Knowledge: knowledge.Diff(nil), Reports: encodeReports(reports, knowledge, all)})
	if err == nil {
		err = r.replica.QueueSetting(reportsSetting, value)
	}
	if err == nil {
		r.reports.Store(&reports)
	}
	return err
}

// takeReports keeps the reports that are newer than the stored ones, and counts the other
// members' that changed. A newer report of this member's own dates from before a restore, or
// comes from a clone. Keeping it gives the next one made here a higher serial.
func (r *Replicator) takeReports(received rules.Reports) (news int, err error) {
	r.reporting.Lock()
	defer r.reporting.Unlock()
	reports, changed := maps.Clone(r.lastReports()), false
	for _, member := range r.Members() {
		old, had := reports[member.ID]
		if report := received[member.ID]; member.Retired {
			delete(reports, member.ID)
			changed = changed || had
		} else if report.Serial > old.Serial {
			reports[member.ID], changed = report, true
			if member.ID != r.Self() && !report.EqualButForSerial(old) {
				news++
			}
		}
	}
	if !changed {
		return 0, nil
	}
	poke(r.collectWake)
	return news, r.storeReports(reports)
}

// report brings this member's own report up to date, and returns all. They may
// leave the node only after the replica has been synced.
func (r *Replicator) report() (rules.Reports, error) {
	r.reporting.Lock()
	defer r.reporting.Unlock()
	status, reports, self := r.replica.Status(), r.lastReports(), r.Self()
	own := rules.Report{
		Knowledge: status.Knowledge, Floor: reports.Floor(r.Members(), self, status.Knowledge),
	}
	if own.Missing = append(stampsOf(status.Missing), status.Damaged...); len(own.Missing) > api.MaxMissing {
		own.Whole, own.MissingMore = status.Knowledge.Before(own.Missing), true
		own.Missing = slices.Clone(own.Missing[:api.MaxMissing])
	}
	if own.OnDemand = r.OnDemand(); own.OnDemand {
		own.Policies = status.Policies
		var err error
		if own.Lacks, err = r.lacks(reports, status.Knowledge); err != nil {
			return nil, err
		}
	}
	if own.EqualButForSerial(reports[self]) {
		return reports, nil
	}
	// The clock only keeps a restored disk from repeating a serial.
	own.Serial = max(reports[self].Serial+1, rules.Serial(max(0, r.options.Now().UnixMicro())))
	reports = maps.Clone(reports)
	reports[self] = own
	return reports, r.storeReports(reports)
}
