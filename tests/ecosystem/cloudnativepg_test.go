package ecosystem

import (
	"encoding/json"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"sigs.k8s.io/yaml"
)

// Only its CRDs are read. In go.mod it would bring in all of Kubernetes.
const (
	cloudNativePG    = "github.com/cloudnative-pg/cloudnative-pg@v1.30.2"
	cloudNativePGSum = "h1:l/7my8Oz98KxP/lXd0RHSfXLhaQH0avJeKiMIK151iM="
)

type object = map[string]any

func at(value any, path ...string) any {
	for _, key := range path {
		fields, _ := value.(object)
		value = fields[key]
	}
	return value
}

func parse(t *testing.T, text string) object {
	t.Helper()
	var parsed object
	must(t, yaml.UnmarshalStrict([]byte(text), &parsed))
	return parsed
}

// Makes a schema refuse unknown fields, as `kubectl apply` does.
func closeObjects(schema any) {
	fields, isObject := schema.(object)
	if !isObject {
		return
	}
	if properties, has := fields["properties"].(object); has && fields["x-kubernetes-preserve-unknown-fields"] != true {
		fields["additionalProperties"] = false
		for _, property := range properties {
			closeObjects(property)
		}
	}
	closeObjects(fields["items"])
}

func cloudNativePGSchema(t *testing.T, plural string) *jsonschema.Schema {
	t.Helper()
	download := exec.Command("go", "mod", "download", "-json", cloudNativePG)
	download.Dir = t.TempDir()
	output, err := download.Output()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	var module struct{ Dir, Sum string }
	must(t, json.Unmarshal(output, &module))
	if module.Sum != cloudNativePGSum {
		t.Fatalf("the module's checksum is %s", module.Sum)
	}
	definition, err := os.ReadFile(filepath.Join(module.Dir, "config/crd/bases/postgresql.cnpg.io_"+plural+".yaml"))
	must(t, err)
	schema := at(at(parse(t, string(definition)), "spec", "versions").([]any)[0], "schema", "openAPIV3Schema")
	closeObjects(schema)
	compiler := jsonschema.NewCompiler()
	must(t, compiler.AddResource(plural, schema))
	compiled, err := compiler.Compile(plural)
	must(t, err)
	return compiled
}

func databaseExample(t *testing.T) (text string, cluster, pooler object) {
	t.Helper()
	text = string(read(t, "examples/postgres/database.yaml"))
	first, second, _ := strings.Cut(text, "\n---\n")
	return text, parse(t, first), parse(t, second)
}

func TestTheDatabaseExampleFitsCloudNativePGsSchemas(t *testing.T) {
	_, cluster, pooler := databaseExample(t)
	for plural, example := range map[string]object{"clusters": cluster, "poolers": pooler} {
		schema := cloudNativePGSchema(t, plural)
		must(t, schema.Validate(example))
		at(example, "spec").(object)["instnces"] = 3
		if schema.Validate(example) == nil {
			t.Errorf("the schema of %s takes a mistyped field", plural)
		}
	}
}

func TestTheStoreExampleReachesThePoolerByANameOnItsCertificate(t *testing.T) {
	text, cluster, pooler := databaseExample(t)
	store := parse(t, string(read(t, "examples/postgres/store.yaml")))
	uri, err := url.Parse(regexp.MustCompile(`postgresql://[^"]+`).FindString(text))
	must(t, err)
	name, postgres := at(cluster, "metadata", "name").(string), at(store, "spec", "catalog", "postgres")
	listed := at(cluster, "spec", "certificates", "serverAltDNSNames").([]any)
	for what, pair := range map[string][2]any{
		"host":        {uri.Hostname(), at(pooler, "metadata", "name").(string) + "." + at(pooler, "metadata", "namespace").(string)},
		"certificate": {slices.Contains(listed, any(uri.Hostname())), true},
		"cluster":     {at(pooler, "spec", "cluster", "name"), name},
		"namespace":   {at(store, "metadata", "namespace"), at(cluster, "metadata", "namespace")},
		"login":       {at(postgres, "secret"), at(cluster, "spec", "bootstrap", "initdb", "secret", "name")},
		"authority":   {at(postgres, "caSecret"), name + "-ca"},
	} {
		if pair[0] != pair[1] {
			t.Errorf("%s: got %v, want %v", what, pair[0], pair[1])
		}
	}
}
