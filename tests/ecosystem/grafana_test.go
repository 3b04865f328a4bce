package ecosystem

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/grafana/grafana-foundation-sdk/go/bargauge"
	"github.com/grafana/grafana-foundation-sdk/go/cog"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/grafana/grafana-foundation-sdk/go/stat"
	"github.com/grafana/grafana-foundation-sdk/go/timeseries"
)

const dashboardFile = "charts/elasticstore/monitoring/dashboard.json"

// Only the kinds in use, since all of them are slow to compile.
func init() {
	cog.NewRuntime().RegisterDataqueryVariant(prometheus.VariantConfig())
	cog.NewRuntime().RegisterPanelcfgVariant(bargauge.VariantConfig())
	cog.NewRuntime().RegisterPanelcfgVariant(stat.VariantConfig())
	cog.NewRuntime().RegisterPanelcfgVariant(timeseries.VariantConfig())
}

type schema interface {
	UnmarshalJSONStrict([]byte) error
	Validate() error
}

// Strict decoding reports success as an empty list of errors, and leaves out what it so "failed" to decode.
// It is therefore a plain decoding that is validated.
func fits(raw []byte, strict, plain schema) error {
	if err := strict.UnmarshalJSONStrict(raw); err != nil && err.Error() != "" {
		return err
	}
	if err := json.Unmarshal(raw, plain); err != nil {
		return err
	}
	return plain.Validate()
}

// The dashboard's own decoder is not strict about queries and field configs, so they are checked apart.
func check(text string) error {
	var parts struct {
		Panels []struct {
			FieldConfig json.RawMessage
			Targets     []json.RawMessage
		}
	}
	raw := []byte(text)
	errs := []error{fits(raw, &dashboard.Dashboard{}, &dashboard.Dashboard{}), json.Unmarshal(raw, &parts)}
	for _, panel := range parts.Panels {
		if panel.FieldConfig != nil {
			errs = append(errs, fits(panel.FieldConfig, &dashboard.FieldConfigSource{}, &dashboard.FieldConfigSource{}))
		}
		for _, target := range panel.Targets {
			errs = append(errs, fits(target, &prometheus.Dataquery{}, &prometheus.Dataquery{}))
		}
	}
	return errors.Join(errs...)
}

func TestDashboardFitsTheSchema(t *testing.T) {
	must(t, check(string(read(t, dashboardFile))))
}

// A field at each depth, lest the check pass because it does not look there.
func TestAMisspeltFieldIsRejected(t *testing.T) {
	text := string(read(t, dashboardFile))
	for _, field := range []string{
		"graphTooltip", "label", "description", "legendFormat", "noValue", "steps",
		"textMode", "valueMode", "tooltip", "drawStyle",
	} {
		err := check(strings.Replace(text, `"`+field+`":`, `"`+field+`x":`, 1))
		if err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("%sx: got %v, want an error that names it", field, err)
		}
	}
}

func TestAValueOutOfRangeIsRejected(t *testing.T) {
	err := check(strings.Replace(string(read(t, dashboardFile)), `"w": 4,`, `"w": 25,`, 1))
	if err == nil || !strings.Contains(err.Error(), "gridPos.w") {
		t.Errorf("got %v, want an error about the width", err)
	}
}
