package plan

import (
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"ficus/api"
)

// gossip runs rounds until every replica has every replica's news, and counts them.
func gossip(t *testing.T, size int, linked func(a, b int) bool) int {
	t.Helper()
	planners, heard := make([]Planner, size), make([]big.Int, size)
	ids := rand.New(rand.NewPCG(1, uint64(size))).Perm(size)
	for i := range size {
		planners[i].Self = api.MemberID(ids[i] + 1)
		heard[i].SetBit(&heard[i], i, 1)
	}
	all := new(big.Int).Sub(new(big.Int).Lsh(big.NewInt(1), uint(size)), big.NewInt(1))
	for round := 1; round <= 10*size; round++ {
		for i := range size {
			var reachable []api.MemberID
			for j := range size {
				if i != j && linked(i, j) {
					reachable = append(reachable, planners[j].Self)
				}
			}
			partner, _ := planners[i].Next(reachable)
			j := slices.Index(ids, int(partner)-1)
			both := new(big.Int).Or(&heard[i], &heard[j])
			for _, side := range []int{i, j} {
				if heard[side].Cmp(both) != 0 {
					heard[side].Set(both)
					planners[side].News()
				}
			}
		}
		if !slices.ContainsFunc(heard, func(h big.Int) bool { return h.Cmp(all) != 0 }) {
			return round
		}
	}
	t.Fatal("the news never reached everyone")
	return 0
}

func TestTwoRoundsAreEnoughOnGoodLinks(t *testing.T) {
	for _, size := range []int{2, 3, 8, 64, 256} {
		if rounds := gossip(t, size, func(int, int) bool { return true }); rounds > 2 {
			t.Errorf("%d replicas took %d rounds", size, rounds)
		}
	}
}

func TestAnyConnectedGraphWorks(t *testing.T) {
	for name, linked := range map[string]func(a, b int) bool{
		"line":    func(a, b int) bool { return a-b == 1 || b-a == 1 },
		"star":    func(a, b int) bool { return a == 0 || b == 0 },
		"barbell": func(a, b int) bool { return a/8 == b/8 || a+b == 15 && a*b == 56 },
	} {
		t.Run(name, func(t *testing.T) { gossip(t, 16, linked) })
	}
}

func TestQuietRoundsBackOffUntilThereIsNews(t *testing.T) {
	var p Planner
	var delays []time.Duration
	for range 11 {
		delays = append(delays, p.Delay(true)/time.Second)
		p.Next(nil)
	}
	if want := []time.Duration{1, 1, 1, 1, 2, 4, 8, 16, 32, 60, 60}; !slices.Equal(delays, want) {
		t.Errorf("delays are %d seconds", delays)
	}
	if p.News(); p.Delay(true) != BusyInterval || p.Delay(false) != IdleInterval {
		t.Errorf("after news the delays are %v and %v", p.Delay(true), p.Delay(false))
	}
}
