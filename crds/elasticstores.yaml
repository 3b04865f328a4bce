apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: elasticstores.elasticstore.dev
spec:
  group: elasticstore.dev
  names:
    kind: ElasticStore
    plural: elasticstores
    shortNames:
    - estore
    - es
    singular: elasticstore
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.replicas
      name: Wanted
      type: integer
    - jsonPath: .status.readyReplicas
      name: Ready
      type: integer
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .status.fill
      name: Fill
      type: string
    - jsonPath: .status.objects
      name: Objects
      type: string
    - jsonPath: .status.progress
      name: Progress
      type: string
    - jsonPath: .status.timeLeft
      name: Time-Left
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A replicated S3 store on the local disks or memory of its pods.
        properties:
          metadata:
            properties:
              name:
                maxLength: 253
                type: string
            type: object
          spec:
            description: The store that is wanted.
            properties:
              autoscaling:
                description: Lets the operator set replicas, knowing how long each rescale takes. Do not use it beside a HorizontalPodAutoscaler.
                properties:
                  maxReplicas:
                    description: The most pods.
                    format: int32
                    maximum: 1000
                    minimum: 1
                    type: integer
                  minReplicas:
                    description: The fewest pods; at least replicationFactor. 0 means replicationFactor too, but lets the schedule stop the store.
                    format: int32
                    maximum: 1000
                    minimum: 0
                    type: integer
                  schedule:
                    description: Times at which the minimum changes. Each rescale starts so as to end at its time.
                    items:
                      properties:
                        at:
                          description: The time of day, such as 08:30.
                          pattern: ^([01][0-9]|2[0-3]):[0-5][0-9]$
                          type: string
                        days:
                          description: The days on which it applies; all if left out.
                          items:
                            enum:
                            - Mon
                            - Tue
                            - Wed
                            - Thu
                            - Fri
                            - Sat
                            - Sun
                            type: string
                          type: array
                        minReplicas:
                          description: |-
                            The fewest pods from then until the next entry. Fill and load may ask for more. If this and
                            autoscaling.minReplicas are both 0, the store is stopped.
                          format: int32
                          maximum: 1000
                          minimum: 0
                          type: integer
                      required:
                      - at
                      - minReplicas
                      type: object
                    maxItems: 32
                    type: array
                  targetFillPercent:
                    default: 70
                    description: A grow starts early enough to end before the volumes are this full.
                    format: int32
                    maximum: 90
                    minimum: 10
                    type: integer
                  targetThroughputPerPod:
                    description: The S3 bytes a second, read and written, that each pod should serve. If left out, load is not looked at.
                    maxLength: 24
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a quantity of at least 64Ki, such as 500Mi or 100Gi
                      rule: string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('64Ki')) && quantity(string(self)).isLessThan(quantity('1Ei'))
                  timeZone:
                    description: The schedule's time zone, such as Europe/Paris; UTC if left out.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: must be a time zone such as UTC or Europe/Paris
                      rule: self.matches('^[A-Z]') && self != 'Local' && timestamp('2020-01-01T00:00:00Z').getHours(self) >= 0
                required:
                - minReplicas
                - maxReplicas
                type: object
                x-kubernetes-validations:
                - fieldPath: .maxReplicas
                  message: must be at least minReplicas
                  rule: self.maxReplicas >= self.minReplicas
                - fieldPath: .schedule
                  message: no entry may ask for more than maxReplicas
                  rule: '!has(self.schedule) || self.schedule.all(entry, entry.minReplicas <= self.maxReplicas)'
              balance:
                description: 'Keeps each pod''s fill near the mean. `balance: {}` takes the defaults.'
                properties:
                  maxConcurrentMoves:
                    default: 5
                    description: The most blocks that a pod sends and receives at a time for this. rescale.bandwidthLimit holds too.
                    format: int32
                    maximum: 64
                    minimum: 1
                    type: integer
                  threshold:
                    default: 10.0
                    description: How far a pod's fill may be from the store's, in percentage points.
                    format: double
                    maximum: 100
                    minimum: 0
                    type: number
                type: object
              catalog:
                default:
                  size: 8Gi
                description: 'Where the catalog is: in an etcd of the store''s own, in one of yours, or in PostgreSQL.'
                properties:
                  external:
                    description: An etcd that you run, to use instead.
                    properties:
                      endpoints:
                        description: The members' client URLs, each starting with https://.
                        items:
                          pattern: ^https://[^,$ ]+$
                          type: string
                        maxItems: 9
                        minItems: 1
                        type: array
                      secret:
                        description: A Secret with the ca.crt, tls.crt and tls.key of a client of that etcd.
                        type: string
                    required:
                    - endpoints
                    - secret
                    type: object
                    x-kubernetes-validations:
                    - message: cannot be changed; create another store and copy the data to it
                      rule: self == oldSelf
                  pod:
                    description: Settings of the members' pods. A change restarts them one at a time.
                    properties:
                      affinity:
                        description: |-
                          Where the members may run. Without a nodeAffinity they prefer nodes that are not spot nodes, and without a
                          podAntiAffinity distinct nodes and zones.
                        properties:
                          nodeAffinity:
                            description: Describes node affinity scheduling rules for the pod.
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node matches the corresponding matchExpressions; the node(s) with the highest sum are the most preferred.
                                items:
                                  description: An empty preferred scheduling term matches all objects with implicit weight 0 (i.e. it's a no-op). A null preferred scheduling term matches no objects (i.e. is also a no-op).
                                  properties:
                                    preference:
                                      description: A node selector term, associated with the corresponding weight.
                                      properties:
                                        matchExpressions:
                                          description: A list of node selector requirements by node's labels.
                                          items:
                                            description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: The label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                                type: string
                                              values:
                                                description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchFields:
                                          description: A list of node selector requirements by node's fields.
                                          items:
                                            description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: The label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                                type: string
                                              values:
                                                description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                      type: object
                                    weight:
                                      description: Weight associated with matching the corresponding nodeSelectorTerm, in the range 1-100.
                                      format: int32
                                      type: integer
                                  required:
                                  - preference
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to an update), the system may or may not try to eventually evict the pod from its node.
                                properties:
                                  nodeSelectorTerms:
                                    description: Required. A list of node selector terms. The terms are ORed.
                                    items:
                                      description: A null or empty node selector term matches no objects. The requirements of them are ANDed. The TopologySelectorTerm type implements a subset of the NodeSelectorTerm.
                                      properties:
                                        matchExpressions:
                                          description: A list of node selector requirements by node's labels.
                                          items:
                                            description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: The label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                                type: string
                                              values:
                                                description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchFields:
                                          description: A list of node selector requirements by node's fields.
                                          items:
                                            description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: The label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                                type: string
                                              values:
                                                description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                      type: object
                                    type: array
                                required:
                                - nodeSelectorTerms
                                type: object
                            type: object
                          podAffinity:
                            description: Describes pod affinity scheduling rules (e.g. co-locate this pod in the same node, zone, etc. as some other pod(s)).
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                                items:
                                  description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                                  properties:
                                    podAffinityTerm:
                                      description: Required. A pod affinity term, associated with the corresponding weight.
                                      properties:
                                        labelSelector:
                                          description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                          properties:
                                            matchExpressions:
                                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                              items:
                                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                                properties:
                                                  key:
                                                    description: key is the label key that the selector applies to.
                                                    type: string
                                                  operator:
                                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                    type: string
                                                  values:
                                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                              type: object
                                          type: object
                                        matchLabelKeys:
                                          description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                          items:
                                            type: string
                                          type: array
                                        mismatchLabelKeys:
                                          description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                          items:
                                            type: string
                                          type: array
                                        namespaceSelector:
                                          description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                          properties:
                                            matchExpressions:
                                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                              items:
                                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                                properties:
                                                  key:
                                                    description: key is the label key that the selector applies to.
                                                    type: string
                                                  operator:
                                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                    type: string
                                                  values:
                                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                              type: object
                                          type: object
                                        namespaces:
                                          description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                          items:
                                            type: string
                                          type: array
                                        topologyKey:
                                          description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                          type: string
                                      required:
                                      - topologyKey
                                      type: object
                                    weight:
                                      description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                      format: int32
                                      type: integer
                                  required:
                                  - podAffinityTerm
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                                items:
                                  description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                type: array
                            type: object
                          podAntiAffinity:
                            description: Describes pod anti-affinity scheduling rules (e.g. avoid putting this pod in the same node, zone, etc. as some other pod(s)).
                            properties:
                              preferredDuringSchedulingIgnoredDuringExecution:
                                description: The scheduler will prefer to schedule pods to nodes that satisfy the anti-affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling anti-affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                                items:
                                  description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                                  properties:
                                    podAffinityTerm:
                                      description: Required. A pod affinity term, associated with the corresponding weight.
                                      properties:
                                        labelSelector:
                                          description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                          properties:
                                            matchExpressions:
                                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                              items:
                                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                                properties:
                                                  key:
                                                    description: key is the label key that the selector applies to.
                                                    type: string
                                                  operator:
                                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                    type: string
                                                  values:
                                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                              type: object
                                          type: object
                                        matchLabelKeys:
                                          description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                          items:
                                            type: string
                                          type: array
                                        mismatchLabelKeys:
                                          description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                          items:
                                            type: string
                                          type: array
                                        namespaceSelector:
                                          description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                          properties:
                                            matchExpressions:
                                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                              items:
                                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                                properties:
                                                  key:
                                                    description: key is the label key that the selector applies to.
                                                    type: string
                                                  operator:
                                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                    type: string
                                                  values:
                                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                              type: object
                                          type: object
                                        namespaces:
                                          description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                          items:
                                            type: string
                                          type: array
                                        topologyKey:
                                          description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                          type: string
                                      required:
                                      - topologyKey
                                      type: object
                                    weight:
                                      description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                      format: int32
                                      type: integer
                                  required:
                                  - podAffinityTerm
                                  - weight
                                  type: object
                                type: array
                              requiredDuringSchedulingIgnoredDuringExecution:
                                description: If the anti-affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the anti-affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                                items:
                                  description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                type: array
                            type: object
                        type: object
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations for the members.
                        type: object
                      labels:
                        additionalProperties:
                          type: string
                        description: More labels for the members.
                        type: object
                        x-kubernetes-validations:
                        - message: the operator sets app.kubernetes.io/name, app.kubernetes.io/instance, app.kubernetes.io/component, elasticstore.dev/released; use other labels
                          rule: '!(''app.kubernetes.io/name'' in self) && !(''app.kubernetes.io/instance'' in self) && !(''app.kubernetes.io/component'' in self) && !(''elasticstore.dev/released'' in self)'
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: Labels that a node must have to run a member.
                        type: object
                      priorityClassName:
                        description: The members' priority; that of the storage pods if left out.
                        type: string
                      resources:
                        description: etcd's resources. Memory is by default half of etcd's quota, and at least 256Mi.
                        properties:
                          claims:
                            description: |-
                              Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                              This is an alpha field and requires enabling the DynamicResourceAllocation feature gate.

                              This field is immutable. It can only be set for containers.
                            items:
                              description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                              properties:
                                name:
                                  description: Name must match the name of one entry in pod.spec.resourceClaims of the Pod where this field is used. It makes that resource available inside a container.
                                  type: string
                                request:
                                  description: Request is the name chosen for a request in the referenced claim. If empty, everything from the claim is made available, otherwise only the result of this request.
                                  type: string
                              required:
                              - name
                              type: object
                            type: array
                          limits:
                            additionalProperties:
                              description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                              x-kubernetes-int-or-string: true
                            description: 'Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                            type: object
                          requests:
                            additionalProperties:
                              description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                              x-kubernetes-int-or-string: true
                            description: 'Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                            type: object
                        type: object
                      tolerations:
                        description: Taints that the members tolerate.
                        items:
                          description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                          properties:
                            effect:
                              description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                              type: string
                            key:
                              description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                              type: string
                            operator:
                              description: Operator represents a key's relationship to the value. Valid operators are Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category.
                              type: string
                            tolerationSeconds:
                              description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                              format: int64
                              type: integer
                            value:
                              description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                              type: string
                          type: object
                        type: array
                      topologySpreadConstraints:
                        description: How the members are spread. A constraint without a labelSelector is about this store's members.
                        items:
                          description: TopologySpreadConstraint specifies how to spread matching pods among the given topology.
                          properties:
                            labelSelector:
                              description: LabelSelector is used to find matching pods. Pods that match this label selector are counted to determine the number of pods in their corresponding topology domain.
                              properties:
                                matchExpressions:
                                  description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                  items:
                                    description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                    properties:
                                      key:
                                        description: key is the label key that the selector applies to.
                                        type: string
                                      operator:
                                        description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                        type: string
                                      values:
                                        description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                  type: object
                              type: object
                            matchLabelKeys:
                              description: |-
                                MatchLabelKeys is a set of pod label keys to select the pods over which spreading will be calculated. The keys are used to lookup values from the incoming pod labels, those key-value labels are ANDed with labelSelector to select the group of existing pods over which spreading will be calculated for the incoming pod. The same key is forbidden to exist in both MatchLabelKeys and LabelSelector. MatchLabelKeys cannot be set when LabelSelector isn't set. Keys that don't exist in the incoming pod labels will be ignored. A null or empty list means only match against labelSelector.

                                This is a beta field and requires the MatchLabelKeysInPodTopologySpread feature gate to be enabled (enabled by default).
                              items:
                                type: string
                              type: array
                            maxSkew:
                              description: 'MaxSkew describes the degree to which pods may be unevenly distributed. When `whenUnsatisfiable=DoNotSchedule`, it is the maximum permitted difference between the number of matching pods in the target topology and the global minimum. The global minimum is the minimum number of matching pods in an eligible domain or zero if the number of eligible domains is less than MinDomains. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 2/2/1: In this case, the global minimum is 1. | zone1 | zone2 | zone3 | |  P P  |  P P  |   P   | - if MaxSkew is 1, incoming pod can only be scheduled to zone3 to become 2/2/2; scheduling it onto zone1(zone2) would make the ActualSkew(3-1) on zone1(zone2) violate MaxSkew(1). - if MaxSkew is 2, incoming pod can be scheduled onto any zone. When `whenUnsatisfiable=ScheduleAnyway`, it is used to give higher precedence to topologies that satisfy it. It''s a required field. Default value is 1 and 0 is not allowed.'
                              format: int32
                              type: integer
                            minDomains:
                              description: |-
                                MinDomains indicates a minimum number of eligible domains. When the number of eligible domains with matching topology keys is less than minDomains, Pod Topology Spread treats "global minimum" as 0, and then the calculation of Skew is performed. And when the number of eligible domains with matching topology keys equals or greater than minDomains, this value has no effect on scheduling. As a result, when the number of eligible domains is less than minDomains, scheduler won't schedule more than maxSkew Pods to those domains. If value is nil, the constraint behaves as if MinDomains is equal to 1. Valid values are integers greater than 0. When value is not nil, WhenUnsatisfiable must be DoNotSchedule.

                                For example, in a 3-zone cluster, MaxSkew is set to 2, MinDomains is set to 5 and pods with the same labelSelector spread as 2/2/2: | zone1 | zone2 | zone3 | |  P P  |  P P  |  P P  | The number of domains is less than 5(MinDomains), so "global minimum" is treated as 0. In this situation, new pod with the same labelSelector cannot be scheduled, because computed skew will be 3(3 - 0) if new Pod is scheduled to any of the three zones, it will violate MaxSkew.
                              format: int32
                              type: integer
                            nodeAffinityPolicy:
                              description: |-
                                NodeAffinityPolicy indicates how we will treat Pod's nodeAffinity/nodeSelector when calculating pod topology spread skew. Options are: - Honor: only nodes matching nodeAffinity/nodeSelector are included in the calculations. - Ignore: nodeAffinity/nodeSelector are ignored. All nodes are included in the calculations.

                                If this value is nil, the behavior is equivalent to the Honor policy.
                              type: string
                            nodeTaintsPolicy:
                              description: |-
                                NodeTaintsPolicy indicates how we will treat node taints when calculating pod topology spread skew. Options are: - Honor: nodes without taints, along with tainted nodes for which the incoming pod has a toleration, are included. - Ignore: node taints are ignored. All nodes are included.

                                If this value is nil, the behavior is equivalent to the Ignore policy.
                              type: string
                            topologyKey:
                              description: TopologyKey is the key of node labels. Nodes that have a label with this key and identical values are considered to be in the same topology. We consider each <key, value> as a "bucket", and try to put balanced number of pods into each bucket. We define a domain as a particular instance of a topology. Also, we define an eligible domain as a domain whose nodes meet the requirements of nodeAffinityPolicy and nodeTaintsPolicy. e.g. If TopologyKey is "kubernetes.io/hostname", each Node is a domain of that topology. And, if TopologyKey is "topology.kubernetes.io/zone", each zone is a domain of that topology. It's a required field.
                              type: string
                            whenUnsatisfiable:
                              description: |-
                                WhenUnsatisfiable indicates how to deal with a pod if it doesn't satisfy the spread constraint. - DoNotSchedule (default) tells the scheduler not to schedule it. - ScheduleAnyway tells the scheduler to schedule the pod in any location,
                                  but giving higher precedence to topologies that would help reduce the
                                  skew.
                                A constraint is considered "Unsatisfiable" for an incoming pod if and only if every possible node assignment for that pod would violate "MaxSkew" on some topology. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 3/1/1: | zone1 | zone2 | zone3 | | P P P |   P   |   P   | If WhenUnsatisfiable is set to DoNotSchedule, incoming pod can only be scheduled to zone2(zone3) to become 3/2/1(3/1/2) as ActualSkew(2-1) on zone2(zone3) satisfies MaxSkew(1). In other words, the cluster can still be imbalanced, but scheduler won't make it *more* imbalanced. It's a required field.
                              type: string
                          required:
                          - maxSkew
                          - topologyKey
                          - whenUnsatisfiable
                          type: object
                        type: array
                    type: object
                  postgres:
                    description: A PostgreSQL database that you run, to use instead. Adding it to a store moves the catalog there.
                    properties:
                      caSecret:
                        description: |-
                          A Secret whose ca.crt is the server's authority, such as CloudNativePG's CLUSTER-ca. With no ca.crt in either
                          Secret, the image's public authorities are trusted.
                        maxLength: 253
                        pattern: ^[a-z0-9][-.a-z0-9]*$
                        type: string
                      restoreWindow:
                        default: 24h
                        description: |-
                          How far back the database can be restored without losing objects that were compacted since. Their old bytes take
                          room for this long.
                        maxLength: 24
                        type: string
                        x-kubernetes-validations:
                        - message: must be a duration above zero in whole h, m, s or ms, such as 5m or 1h30m
                          rule: self.matches('^([0-9]+(ms|s|m|h))+$') && duration(self) > duration('0s')
                      secret:
                        description: |-
                          A Secret whose uri is postgresql://USER:PASSWORD@HOST:PORT/DATABASE, as CloudNativePG writes it. It may have the
                          server's authority in ca.crt. The store follows changes of the Secret.
                        maxLength: 253
                        pattern: ^[a-z0-9][-.a-z0-9]*$
                        type: string
                    required:
                    - secret
                    type: object
                  size:
                    default: 8Gi
                    description: |-
                      The size of each of the three etcd members' claims. It sets how many objects the store can hold, up to 17Gi.
                      It can be raised while the store serves, if the class can expand claims.
                    maxLength: 24
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a quantity of at least 1Gi, such as 500Mi or 100Gi
                      rule: string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('1Gi')) && quantity(string(self)).isLessThan(quantity('1Ei'))
                  storageClassName:
                    description: The class of those claims; the cluster's default if left out.
                    type: string
                    x-kubernetes-validations:
                    - message: cannot be changed; create another store and copy the data to it
                      rule: self == oldSelf
                type: object
                x-kubernetes-validations:
                - message: its storageClassName and external cannot be changed; create another store and copy the data to it
                  rule: has(self.storageClassName) == has(oldSelf.storageClassName) && has(self.external) == has(oldSelf.external)
                - fieldPath: .size
                  message: cannot be lowered, since claims do not shrink
                  rule: '!isQuantity(string(self.size)) || !quantity(string(self.size)).isLessThan(quantity(string(oldSelf.size)))'
              deletionPolicy:
                default: Retain
                description: Whether deleting a Disk store keeps its claims, and so its data.
                enum:
                - Retain
                - Delete
                type: string
              layout:
                description: |-
                  Lays the data out so that a shrink parks pods with their volumes, and moves next to nothing. While pods are
                  parked, a block may have only one copy online. It can be set, changed and removed while the store serves.
                properties:
                  fullSize:
                    description: The most pods. The layout spreads the data over so many volumes.
                    format: int32
                    maximum: 1000
                    minimum: 0
                    type: integer
                  gears:
                    description: The sizes that the layout is tuned for, from minSize to fullSize. The store runs at those in between too.
                    items:
                      format: int32
                      maximum: 1000
                      minimum: 0
                      type: integer
                    maxItems: 64
                    minItems: 1
                    type: array
                    x-kubernetes-list-type: set
                  kind:
                    description: Where copies go. springfs suits most loads; `elasticstore replay` compares them on yours.
                    enum:
                    - sierra
                    - rabbit
                    - springfs
                    - accordion
                    type: string
                  minSize:
                    description: The fewest pods. Their volumes must have room for one copy of everything. Each kind has its own default.
                    format: int32
                    maximum: 1000
                    minimum: 0
                    type: integer
                required:
                - kind
                - fullSize
                type: object
                x-kubernetes-validations:
                - fieldPath: .minSize
                  message: must be at most fullSize
                  rule: '!has(self.minSize) || self.minSize <= self.fullSize'
                - fieldPath: .gears
                  message: must ascend from minSize to fullSize
                  rule: '!has(self.gears) || (self.gears.isSorted() && self.gears.max() == self.fullSize && self.gears[0] == self.?minSize.orValue(self.gears[0]))'
              maintenance:
                description: What happens when nodes are drained or stand empty.
                properties:
                  nodesStay:
                    default: false
                    description: |-
                      Promises that nodes which hold claims stay while they have no pod. A store whose claims are tied to nodes can be
                      stopped only with it.
                    type: boolean
                  onDrain:
                    description: |-
                      Move empties a pod before it is evicted. Restart lets it be evicted with its data, which moves only if the pod is
                      not back within repair.gracePeriod. If left out, it is Restart where the claim is not tied to the node, or the node
                      is marked as rebooting. A Memory store, and one with a single copy, always move their data.
                    enum:
                    - Move
                    - Restart
                    - null
                    type: string
                type: object
              paused:
                default: false
                description: While true, the operator changes nothing. Reads and writes go on, and BucketAccesses are still granted and revoked.
                type: boolean
              pod:
                default: {}
                description: Settings of the storage pods. A change rolls through them one at a time.
                properties:
                  affinity:
                    description: Where storage pods may run. Unless it has a podAntiAffinity, they also prefer distinct nodes and zones.
                    properties:
                      nodeAffinity:
                        description: Describes node affinity scheduling rules for the pod.
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node matches the corresponding matchExpressions; the node(s) with the highest sum are the most preferred.
                            items:
                              description: An empty preferred scheduling term matches all objects with implicit weight 0 (i.e. it's a no-op). A null preferred scheduling term matches no objects (i.e. is also a no-op).
                              properties:
                                preference:
                                  description: A node selector term, associated with the corresponding weight.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                weight:
                                  description: Weight associated with matching the corresponding nodeSelectorTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - preference
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to an update), the system may or may not try to eventually evict the pod from its node.
                            properties:
                              nodeSelectorTerms:
                                description: Required. A list of node selector terms. The terms are ORed.
                                items:
                                  description: A null or empty node selector term matches no objects. The requirements of them are ANDed. The TopologySelectorTerm type implements a subset of the NodeSelectorTerm.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                type: array
                            required:
                            - nodeSelectorTerms
                            type: object
                        type: object
                      podAffinity:
                        description: Describes pod affinity scheduling rules (e.g. co-locate this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                      podAntiAffinity:
                        description: Describes pod anti-affinity scheduling rules (e.g. avoid putting this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the anti-affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling anti-affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the anti-affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the anti-affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                    type: object
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations for the storage pods.
                    type: object
                  image:
                    description: The agent's image; that of the operator if left out.
                    minLength: 1
                    type: string
                  imagePullSecrets:
                    description: Secrets for pulling the images of the storage pods and of the catalog.
                    items:
                      description: LocalObjectReference contains enough information to let you locate the referenced object inside the same namespace.
                      properties:
                        name:
                          description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: More labels for the storage pods.
                    type: object
                    x-kubernetes-validations:
                    - message: the operator sets app.kubernetes.io/name, app.kubernetes.io/instance, app.kubernetes.io/component, elasticstore.dev/released; use other labels
                      rule: '!(''app.kubernetes.io/name'' in self) && !(''app.kubernetes.io/instance'' in self) && !(''app.kubernetes.io/component'' in self) && !(''elasticstore.dev/released'' in self)'
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: Labels that a node must have to run a storage pod.
                    type: object
                  priorityClassName:
                    description: The priority of the storage pods, and of the catalog's.
                    type: string
                  resources:
                    description: The agent's resources. With a Memory volume, memory defaults to the volume's size and 256Mi.
                    properties:
                      claims:
                        description: |-
                          Claims lists the names of resources, defined in spec.resourceClaims, that are used by this container.

                          This is an alpha field and requires enabling the DynamicResourceAllocation feature gate.

                          This field is immutable. It can only be set for containers.
                        items:
                          description: ResourceClaim references one entry in PodSpec.ResourceClaims.
                          properties:
                            name:
                              description: Name must match the name of one entry in pod.spec.resourceClaims of the Pod where this field is used. It makes that resource available inside a container.
                              type: string
                            request:
                              description: Request is the name chosen for a request in the referenced claim. If empty, everything from the claim is made available, otherwise only the result of this request.
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: 'Limits describes the maximum amount of compute resources allowed. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                        type: object
                      requests:
                        additionalProperties:
                          description: "Quantity is a fixed-point representation of a number. It provides convenient marshaling/unmarshaling in JSON and YAML, in addition to String() and AsInt64() accessors.\n\nThe serialization format is:\n\n``` <quantity>        ::= <signedNumber><suffix>\n\n\t(Note that <suffix> may be empty, from the \"\" case in <decimalSI>.)\n\n<digit>           ::= 0 | 1 | ... | 9 <digits>          ::= <digit> | <digit><digits> <number>          ::= <digits> | <digits>.<digits> | <digits>. | .<digits> <sign>            ::= \"+\" | \"-\" <signedNumber>    ::= <number> | <sign><number> <suffix>          ::= <binarySI> | <decimalExponent> | <decimalSI> <binarySI>        ::= Ki | Mi | Gi | Ti | Pi | Ei\n\n\t(International System of units; See: http://physics.nist.gov/cuu/Units/binary.html)\n\n<decimalSI>       ::= m | \"\" | k | M | G | T | P | E\n\n\t(Note that 1024 = 1Ki but 1000 = 1k; I didn't choose the capitalization.)\n\n<decimalExponent> ::= \"e\" <signedNumber> | \"E\" <signedNumber> ```\n\nNo matter which of the three exponent forms is used, no quantity may represent a number greater than 2^63-1 in magnitude, nor may it have more than 3 decimal places. Numbers larger or more precise will be capped or rounded up. (E.g.: 0.1m will rounded up to 1m.) This may be extended in the future if we require larger or smaller quantities.\n\nWhen a Quantity is parsed from a string, it will remember the type of suffix it had, and will use the same type again when it is serialized.\n\nBefore serializing, Quantity will be put in \"canonical form\". This means that Exponent/suffix will be adjusted up or down (with a corresponding increase or decrease in Mantissa) such that:\n\n- No precision is lost - No fractional digits will be emitted - The exponent (or suffix) is as large as possible.\n\nThe sign will be omitted unless the number is negative.\n\nExamples:\n\n- 1.5 will be serialized as \"1500m\" - 1.5Gi will be serialized as \"1536Mi\"\n\nNote that the quantity will NEVER be internally represented by a floating point number. That is the whole point of this exercise.\n\nNon-canonical values will still parse as long as they are well formed, but will be re-emitted in their canonical form. (So always use canonical form, or don't diff.)\n\nThis format is intended to make it difficult to use these numbers without writing some sort of special handling code in the hopes that that will cause implementors to also use a fixed point implementation."
                          x-kubernetes-int-or-string: true
                        description: 'Requests describes the minimum amount of compute resources required. If Requests is omitted for a container, it defaults to Limits if that is explicitly specified, otherwise to an implementation-defined value. Requests cannot exceed Limits. More info: https://kubernetes.io/docs/concepts/configuration/manage-resources-containers/'
                        type: object
                    type: object
                  terminationGracePeriodSeconds:
                    description: |-
                      How long a pod that is told to stop may finish requests, and a Memory pod may hand its copies over. If left out,
                      it is 60 for Disk, and 1800 for Memory and for a store that an earlier release created.
                    format: int32
                    maximum: 86400
                    minimum: 15
                    type: integer
                  tolerations:
                    description: Taints that storage pods tolerate.
                    items:
                      description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: Operator represents a key's relationship to the value. Valid operators are Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category.
                          type: string
                        tolerationSeconds:
                          description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    type: array
                  topologySpreadConstraints:
                    description: How storage pods are spread. A constraint without a labelSelector is about this store's storage pods.
                    items:
                      description: TopologySpreadConstraint specifies how to spread matching pods among the given topology.
                      properties:
                        labelSelector:
                          description: LabelSelector is used to find matching pods. Pods that match this label selector are counted to determine the number of pods in their corresponding topology domain.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                        matchLabelKeys:
                          description: |-
                            MatchLabelKeys is a set of pod label keys to select the pods over which spreading will be calculated. The keys are used to lookup values from the incoming pod labels, those key-value labels are ANDed with labelSelector to select the group of existing pods over which spreading will be calculated for the incoming pod. The same key is forbidden to exist in both MatchLabelKeys and LabelSelector. MatchLabelKeys cannot be set when LabelSelector isn't set. Keys that don't exist in the incoming pod labels will be ignored. A null or empty list means only match against labelSelector.

                            This is a beta field and requires the MatchLabelKeysInPodTopologySpread feature gate to be enabled (enabled by default).
                          items:
                            type: string
                          type: array
                        maxSkew:
                          description: 'MaxSkew describes the degree to which pods may be unevenly distributed. When `whenUnsatisfiable=DoNotSchedule`, it is the maximum permitted difference between the number of matching pods in the target topology and the global minimum. The global minimum is the minimum number of matching pods in an eligible domain or zero if the number of eligible domains is less than MinDomains. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 2/2/1: In this case, the global minimum is 1. | zone1 | zone2 | zone3 | |  P P  |  P P  |   P   | - if MaxSkew is 1, incoming pod can only be scheduled to zone3 to become 2/2/2; scheduling it onto zone1(zone2) would make the ActualSkew(3-1) on zone1(zone2) violate MaxSkew(1). - if MaxSkew is 2, incoming pod can be scheduled onto any zone. When `whenUnsatisfiable=ScheduleAnyway`, it is used to give higher precedence to topologies that satisfy it. It''s a required field. Default value is 1 and 0 is not allowed.'
                          format: int32
                          type: integer
                        minDomains:
                          description: |-
                            MinDomains indicates a minimum number of eligible domains. When the number of eligible domains with matching topology keys is less than minDomains, Pod Topology Spread treats "global minimum" as 0, and then the calculation of Skew is performed. And when the number of eligible domains with matching topology keys equals or greater than minDomains, this value has no effect on scheduling. As a result, when the number of eligible domains is less than minDomains, scheduler won't schedule more than maxSkew Pods to those domains. If value is nil, the constraint behaves as if MinDomains is equal to 1. Valid values are integers greater than 0. When value is not nil, WhenUnsatisfiable must be DoNotSchedule.

                            For example, in a 3-zone cluster, MaxSkew is set to 2, MinDomains is set to 5 and pods with the same labelSelector spread as 2/2/2: | zone1 | zone2 | zone3 | |  P P  |  P P  |  P P  | The number of domains is less than 5(MinDomains), so "global minimum" is treated as 0. In this situation, new pod with the same labelSelector cannot be scheduled, because computed skew will be 3(3 - 0) if new Pod is scheduled to any of the three zones, it will violate MaxSkew.
                          format: int32
                          type: integer
                        nodeAffinityPolicy:
                          description: |-
                            NodeAffinityPolicy indicates how we will treat Pod's nodeAffinity/nodeSelector when calculating pod topology spread skew. Options are: - Honor: only nodes matching nodeAffinity/nodeSelector are included in the calculations. - Ignore: nodeAffinity/nodeSelector are ignored. All nodes are included in the calculations.

                            If this value is nil, the behavior is equivalent to the Honor policy.
                          type: string
                        nodeTaintsPolicy:
                          description: |-
                            NodeTaintsPolicy indicates how we will treat node taints when calculating pod topology spread skew. Options are: - Honor: nodes without taints, along with tainted nodes for which the incoming pod has a toleration, are included. - Ignore: node taints are ignored. All nodes are included.

                            If this value is nil, the behavior is equivalent to the Ignore policy.
                          type: string
                        topologyKey:
                          description: TopologyKey is the key of node labels. Nodes that have a label with this key and identical values are considered to be in the same topology. We consider each <key, value> as a "bucket", and try to put balanced number of pods into each bucket. We define a domain as a particular instance of a topology. Also, we define an eligible domain as a domain whose nodes meet the requirements of nodeAffinityPolicy and nodeTaintsPolicy. e.g. If TopologyKey is "kubernetes.io/hostname", each Node is a domain of that topology. And, if TopologyKey is "topology.kubernetes.io/zone", each zone is a domain of that topology. It's a required field.
                          type: string
                        whenUnsatisfiable:
                          description: |-
                            WhenUnsatisfiable indicates how to deal with a pod if it doesn't satisfy the spread constraint. - DoNotSchedule (default) tells the scheduler not to schedule it. - ScheduleAnyway tells the scheduler to schedule the pod in any location,
                              but giving higher precedence to topologies that would help reduce the
                              skew.
                            A constraint is considered "Unsatisfiable" for an incoming pod if and only if every possible node assignment for that pod would violate "MaxSkew" on some topology. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 3/1/1: | zone1 | zone2 | zone3 | | P P P |   P   |   P   | If WhenUnsatisfiable is set to DoNotSchedule, incoming pod can only be scheduled to zone2(zone3) to become 3/2/1(3/1/2) as ActualSkew(2-1) on zone2(zone3) satisfies MaxSkew(1). In other words, the cluster can still be imbalanced, but scheduler won't make it *more* imbalanced. It's a required field.
                          type: string
                      required:
                      - maxSkew
                      - topologyKey
                      - whenUnsatisfiable
                      type: object
                    type: array
                type: object
              repair:
                default:
                  backupInterval: 5m
                  gracePeriod: 10m
                  scrubInterval: 168h
                description: How the store heals.
                properties:
                  backupInterval:
                    default: 5m
                    description: How often the catalog is backed up to three of the volumes. A restore loses what was written since.
                    maxLength: 24
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration above zero in whole h, m, s or ms, such as 5m or 1h30m
                      rule: self.matches('^([0-9]+(ms|s|m|h))+$') && duration(self) > duration('0s')
                  backupTo:
                    description: An S3 bucket that each backup is sent to as well. It keeps the last two.
                    properties:
                      credentialsSecret:
                        description: |-
                          A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a ca.crt if the service has a private CA. Naming
                          one, or another, rolls through the pods.
                        pattern: ^[a-z0-9][-.a-z0-9]{0,252}$
                        type: string
                      endpoint:
                        description: The S3 service, such as https://s3.eu-west-1.amazonaws.com.
                        pattern: ^https?://[-.A-Za-z0-9]{1,253}(:[0-9]{1,5})?/?$
                        type: string
                      prefix:
                        description: A folder in that bucket. Each store makes a folder of its own below it.
                        maxLength: 512
                        pattern: ^([-_A-Za-z0-9][-_.A-Za-z0-9]*/?)*$
                        type: string
                      region:
                        default: us-east-1
                        description: The bucket's region.
                        pattern: ^[-a-z0-9]{1,63}$
                        type: string
                      remoteBucket:
                        description: A bucket that exists there.
                        pattern: ^[a-z0-9][-_.a-z0-9]{2,62}$
                        type: string
                    required:
                    - endpoint
                    - remoteBucket
                    - credentialsSecret
                    type: object
                  gracePeriod:
                    default: 10m
                    description: How long a pod may be silent before its copies are made anew and it is replaced. It holds for etcd's members too.
                    maxLength: 24
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration above zero in whole h, m, s or ms, such as 5m or 1h30m
                      rule: self.matches('^([0-9]+(ms|s|m|h))+$') && duration(self) > duration('0s')
                  scrubInterval:
                    default: 168h
                    description: How often each copy is read and checked, at up to 64 MiB/s a pod.
                    maxLength: 24
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration above zero in whole h, m, s or ms, such as 5m or 1h30m
                      rule: self.matches('^([0-9]+(ms|s|m|h))+$') && duration(self) > duration('0s')
                type: object
              replicas:
                description: |-
                  The number of storage pods. Change it, or use `kubectl scale`, to rescale. 0 stops a Disk store and keeps its
                  claims. If left out, the store keeps its size, and a new one gets the fewest pods that its spec allows.
                format: int32
                maximum: 1000
                minimum: 0
                type: integer
              replicationFactor:
                default: 3
                description: How many copies each block has, each on a different pod. A change is carried out on the data that is there.
                format: int32
                maximum: 7
                minimum: 1
                type: integer
              rescale:
                default: {}
                description: Limits on how a rescale is done. They may be changed while one runs.
                properties:
                  bandwidthLimit:
                    description: The bytes a second that each pod may send, and may receive, to move blocks. Clients are not limited.
                    maxLength: 24
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a quantity of at least 64Ki, such as 500Mi or 100Gi
                      rule: string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('64Ki')) && quantity(string(self)).isLessThan(quantity('1Ei'))
                  deadline:
                    description: |-
                      How long pods last once a shrink or a node's drain begins, such as 2m on spot nodes. The least protected data
                      then moves first, and the status says beforehand how far it will get. No pod is released because time is up.
                    maxLength: 24
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration above zero in whole h, m, s or ms, such as 5m or 1h30m
                      rule: self.matches('^([0-9]+(ms|s|m|h))+$') && duration(self) > duration('0s')
                  maxStepDuration:
                    description: A shrink that would take longer, such as 5m or 1h30m, is cut into steps that do not.
                    maxLength: 24
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration above zero in whole h, m, s or ms, such as 5m or 1h30m
                      rule: self.matches('^([0-9]+(ms|s|m|h))+$') && duration(self) > duration('0s')
                  placement:
                    description: How a shrink picks receivers. Balanced, the default, has all end together. Random is slower, and is there to compare with.
                    enum:
                    - Balanced
                    - Random
                    - null
                    type: string
                  reduceRedundancyTo:
                    description: |-
                      Trades safety for time: in a shrink, pods go once each block has this many copies on the others, and the rest
                      are made straight after. Losing that many staying pods meanwhile loses data. If left out, all copies come first.
                    format: int32
                    maximum: 7
                    minimum: 0
                    type: integer
                    x-kubernetes-validations:
                    - message: must be at least 1, or data would go with the pods
                      rule: self >= 1
                  weights:
                    description: 'Makes rescales even out the clients'' reads too. `weights: {}` counts all three aims alike.'
                    properties:
                      data:
                        default: 1.0
                        description: How much it counts that pods end equally full.
                        format: double
                        maximum: 1000.0
                        minimum: 0
                        type: number
                      duration:
                        default: 1.0
                        description: How much it counts that the rescale is short.
                        format: double
                        maximum: 1000.0
                        minimum: 0
                        type: number
                      load:
                        default: 1.0
                        description: How much it counts that pods serve equal load, for their speed.
                        format: double
                        maximum: 1000.0
                        minimum: 0
                        type: number
                    type: object
                    x-kubernetes-validations:
                    - message: at least one weight must be above zero
                      rule: double(self.load) + double(self.data) + double(self.duration) > 0.0
                type: object
                x-kubernetes-validations:
                - fieldPath: .weights
                  message: have no effect with placement Random; remove one of the two
                  rule: '!has(self.weights) || self.?placement.orValue(''Balanced'') != ''Random'''
              s3:
                default: {}
                description: The S3 endpoint. A change rolls through the pods one at a time.
                properties:
                  allowHttp:
                    description: With tlsSecret, serves plain HTTP on the same port too, so that clients can change over one by one.
                    type: boolean
                  credentialsSecret:
                    description: A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, keys are generated in the Secret NAME-s3.
                    type: string
                  domain:
                    description: A DNS name, such as s3.example.com. A request to BUCKET.DOMAIN is then for that bucket. You provide the DNS records.
                    maxLength: 253
                    pattern: ^([a-z0-9][-a-z0-9]*\.)*[a-z][-a-z0-9]*$
                    type: string
                  signatureV2:
                    description: With false, refuses requests, URLs and forms that are signed with SigV2. By default they are taken, since boto3 presigns that way.
                    type: boolean
                  tlsSecret:
                    description: A Secret with a tls.crt and tls.key. With it the endpoint serves only HTTPS, and follows changes of the Secret.
                    minLength: 1
                    type: string
                type: object
              storage:
                description: |-
                  Each pod's volume. A larger size expands the claims if their class allows that. Any other change of size or
                  class replaces the pods one at a time.
                properties:
                  blockSize:
                    description: The size at which new blocks are sealed. If left out, it is about a thousandth of what a pod holds.
                    maxLength: 24
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a quantity from 4Mi to 1Gi
                      rule: string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('4Mi')) && !quantity(string(self)).isGreaterThan(quantity('1Gi'))
                  claimAnnotations:
                    additionalProperties:
                      type: string
                    description: Annotations for new claims, for a storage driver that needs some.
                    type: object
                  medium:
                    default: Disk
                    description: Disk for a persistent claim, or Memory for a volume that lasts as long as its pod. It cannot be changed.
                    enum:
                    - Disk
                    - Memory
                    type: string
                    x-kubernetes-validations:
                    - message: cannot be changed; create another store and copy the data to it
                      rule: self == oldSelf
                  size:
                    description: The size of each pod's volume. About 95% of it can hold data.
                    maxLength: 24
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a quantity of at least 16Mi, such as 500Mi or 100Gi
                      rule: string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('16Mi')) && quantity(string(self)).isLessThan(quantity('1Ei'))
                  storageClassName:
                    description: The class of the claims; the cluster's default if left out.
                    type: string
                required:
                - size
                type: object
                x-kubernetes-validations:
                - message: a Memory volume has no storage class; remove storageClassName, or set medium to Disk
                  rule: self.medium == 'Disk' || !has(self.storageClassName)
              teams:
                description: |-
                  What the BucketAccesses of each namespace may ask for. A namespace with no entry gets nothing, except the store's
                  own, which then may ask for anything. Taking a permission away revokes the keys.
                items:
                  properties:
                    buckets:
                      description: The buckets that it may ask for. Each is a name, or the start of names followed by a star.
                      items:
                        maxLength: 63
                        pattern: ^([a-z0-9][-.a-z0-9]+[a-z0-9]|([a-z0-9][-.a-z0-9]*)?[*])$
                        type: string
                      maxItems: 100
                      minItems: 1
                      type: array
                    maxQuota:
                      description: The quota that each of them gets while this namespace may write it, unless a lower one is asked for.
                      maxLength: 24
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a quantity of at least 1Ki, such as 500Mi or 100Gi
                        rule: string(self).matches('^[+]?[0-9.]+([KMGTPE]i|[kMGTPE]|[eE][0-9]+)?$') && isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('1Ki')) && quantity(string(self)).isLessThan(quantity('1Ei'))
                    namespace:
                      description: The namespace whose BucketAccesses this is about.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    right:
                      description: The most that it may ask to do in them.
                      enum:
                      - ReadOnly
                      - ReadWrite
                      type: string
                  required:
                  - namespace
                  - buckets
                  - right
                  type: object
                maxItems: 1000
                type: array
              tls:
                default: {}
                description: Mutual TLS between the agents, the operator and etcd. A new CA is taken up while the store serves.
                properties:
                  caSecret:
                    description: A Secret with the tls.crt and tls.key of a CA for this store alone. If left out, one is generated in the Secret NAME-ca.
                    type: string
                type: object
            required:
            - storage
            type: object
            x-kubernetes-validations:
            - fieldPath: .replicas
              message: too few pods for replicationFactor; raise replicas
              messageExpression: '''%d pods cannot hold %d copies of each block on different pods; set spec.replicas to %d or more''.format([self.replicas, self.replicationFactor, self.replicationFactor])'
              rule: '!has(self.replicas) || self.replicas == 0 || self.replicas >= self.replicationFactor'
            - fieldPath: .replicas
              message: a Memory store cannot be stopped, since its data would go with its pods; ask for replicationFactor pods or more
              rule: self.storage.medium == 'Disk' || !has(self.replicas) || self.replicas > 0
            - fieldPath: .autoscaling.minReplicas
              message: must be at least replicationFactor, or 0 to let the schedule stop the store
              rule: '!has(self.autoscaling) || self.autoscaling.minReplicas == 0 || self.autoscaling.minReplicas >= self.replicationFactor'
            - fieldPath: .autoscaling.minReplicas
              message: a Memory store cannot be stopped, since its data would go with its pods; ask for replicationFactor pods or more
              rule: self.storage.medium == 'Disk' || !has(self.autoscaling) || self.autoscaling.minReplicas > 0
            - fieldPath: .autoscaling.maxReplicas
              message: must be at least replicationFactor
              rule: '!has(self.autoscaling) || self.autoscaling.maxReplicas >= self.replicationFactor'
            - fieldPath: .rescale.reduceRedundancyTo
              message: must be at most replicationFactor
              rule: self.?rescale.?reduceRedundancyTo.orValue(1) <= self.replicationFactor
            - fieldPath: .layout
              message: needs storage.medium Disk, since a parked pod's memory would be lost
              rule: '!has(self.layout) || self.storage.medium == ''Disk'''
            - fieldPath: .balance
              message: cannot be used with a layout, which fills pods unevenly on purpose; remove one of the two
              rule: '!has(self.layout) || !has(self.balance)'
            - fieldPath: .replicationFactor
              message: 'must be at least 2 with a layout: one copy stays online while others are parked'
              rule: '!has(self.layout) || self.replicationFactor >= 2'
            - fieldPath: .layout
              message: its sizes must be at least replicationFactor, since new blocks get all their copies online
              rule: '!has(self.layout) || (has(self.layout.gears) ? self.layout.gears[0] : self.layout.?minSize.orValue(self.layout.fullSize)) >= self.replicationFactor'
            - fieldPath: .layout.gears
              message: must be as many as replicationFactor, since sierra has a gear for each copy
              rule: '!self.?layout.?gears.hasValue() || self.layout.kind != ''sierra'' || size(self.layout.gears) == self.replicationFactor'
            - fieldPath: .pod.resources.limits
              message: a Memory volume counts against the memory limit, which must be at least storage.size and 256Mi; raise it or leave it out
              rule: self.storage.medium != 'Memory' || !self.?pod.?resources.?limits[?'memory'].hasValue() || !isQuantity(string(self.storage.size)) || !isQuantity(string(self.pod.resources.limits['memory'])) || !quantity(string(self.pod.resources.limits['memory'])).isLessThan(quantity(string(self.storage.size)).add(quantity('256Mi')))
          status:
            default:
              observedGeneration: -1
            description: What the store is doing.
            properties:
              askedReplicas:
                description: The last value of spec.replicas. The operator puts it back if that field is removed.
                format: int32
                minimum: 0
                type: integer
              buckets:
                description: The 50 largest buckets, the largest first. While they are written to, the figures may lag by a minute.
                items:
                  properties:
                    bytes:
                      description: The bytes of those objects, without their copies.
                      format: int64
                      minimum: 0
                      type: integer
                    name:
                      description: The bucket's name.
                      type: string
                    objects:
                      description: How many objects it has.
                      format: int64
                      minimum: 0
                      type: integer
                    quotaBytes:
                      description: The bytes past which it refuses writes, if it has a quota.
                      format: int64
                      minimum: 0
                      type: integer
                  type: object
                type: array
              capacity:
                description: The bytes of objects that the volumes can hold, with all their copies.
                type: string
              catalogMembers:
                description: The members of the store's own etcd.
                items:
                  properties:
                    name:
                      description: The name of its pod.
                      type: string
                    problem:
                      description: Why its pod cannot be created, scheduled or started, if Kubernetes says.
                      type: string
                    ready:
                      description: Whether it serves, as part of a majority.
                      type: boolean
                  type: object
                type: array
              conditions:
                description: |-
                  Available: it takes reads and writes. Ready: it also has the wanted size and is at rest.
                  Reconciling: it is working towards that. Stalled: a person is needed. Others appear only while they hold.
                  Degraded: some blocks lack copies, after an early release or the loss of a volume.
                  DiskFailing: a pod's disk fails, hangs or is far too slow. WritesRefused: clients cannot write.
                  BackupNotSent: the catalog's last backup did not reach its bucket.
                  CatalogDegraded: a member of etcd is down. KeysSkipped: some S3 keys are malformed.
                  CatalogFilling: etcd nears its cap. CatalogNotGrown: its claims have less than spec.catalog.size.
                  CatalogNotDurable: PostgreSQL may lose acknowledged writes.
                  CatalogMoving: the catalog is being copied to PostgreSQL. CatalogMoved: its old etcd can be removed.
                  NodesAtRisk: a stopped store may lose a node.
                  ScalingLimited: an autoscaler asks for fewer pods than the data needs, or replicas is outside the sizes of
                  spec.layout. AutoscalerConflict: there are two.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              fill:
                description: The share of that which is in use.
                type: string
              gear:
                description: 'With spec.layout: what is parked, and how many copies are online.'
                properties:
                  fullSize:
                    description: The most pods that the layout runs on.
                    format: int32
                    minimum: 0
                    type: integer
                  minSize:
                    description: The fewest pods that the layout runs on.
                    format: int32
                    minimum: 0
                    type: integer
                  onlineCopies:
                    description: Every block has at least this many copies on running pods. The rest are on parked volumes.
                    format: int32
                    minimum: 0
                    type: integer
                  parkedPods:
                    description: The volumes that keep their data without a pod.
                    format: int32
                    minimum: 0
                    type: integer
                  woken:
                    description: Why more pods run than are asked for, if they do.
                    type: string
                type: object
              lastBalance:
                description: The last balance that ended.
                properties:
                  actualSeconds:
                    description: The time that blocks were moving.
                    format: double
                    type: number
                  balanced:
                    description: Whether every pod ended within the threshold.
                    type: boolean
                  bytesMoved:
                    description: The bytes that it moved.
                    format: int64
                    minimum: 0
                    type: integer
                  estimateSeconds:
                    description: The duration foreseen before any byte moved.
                    format: double
                    type: number
                  message:
                    description: How it ended, and why if it stopped short.
                    type: string
                  request:
                    description: The last `elasticstore balance` that was answered.
                    type: string
                type: object
              lastRescale:
                description: The last rescale that ended, with its estimate beside the actual time.
                properties:
                  actualSeconds:
                    description: The time that it took, once it has ended. Waiting for new pods to start does not count.
                    format: double
                    type: number
                  alternatives:
                    description: The ways that were not chosen.
                    items:
                      description: A way to reach the wanted size.
                      properties:
                        estimateSeconds:
                          description: How long it would take in all.
                          format: double
                          type: number
                        longestStepSeconds:
                          description: How long its longest step would take.
                          format: double
                          type: number
                        podSeconds:
                          description: The seconds of all pods until it would end.
                          format: double
                          type: number
                        strategy:
                          description: Its name.
                          type: string
                        withinMaxStepDuration:
                          description: Whether each of its steps would keep within maxStepDuration.
                          type: boolean
                      type: object
                    type: array
                  bottleneck:
                    description: The link or device that needs the most time. It sets the duration, unless overhead is set.
                    enum:
                    - Nothing
                    - ReceiverNetwork
                    - ReceiverDevice
                    - SenderNetwork
                    - SenderDevice
                    - SharedDevices
                    - BandwidthLimit
                    type: string
                  boundSeconds:
                    description: The least that equal pods with perfect placement would need.
                    format: double
                    type: number
                  busiestPod:
                    description: The ordinal of the pod with the most to do.
                    format: int32
                    minimum: 0
                    type: integer
                  bytesLeft:
                    description: The bytes yet to move, while it runs. Blocks that were deleted since the plan was made count as neither.
                    format: int64
                    minimum: 0
                    type: integer
                  bytesMoved:
                    description: The bytes moved so far.
                    format: int64
                    minimum: 0
                    type: integer
                  bytesPlanned:
                    description: The bytes that the plan moves.
                    format: int64
                    minimum: 0
                    type: integer
                  deadline:
                    description: What is foreseen for rescale.deadline, if that is set.
                    properties:
                      bytesAtRisk:
                        description: The data that will have none, and is lost if the leaving pods end then.
                        format: int64
                        minimum: 0
                        type: integer
                      copies:
                        description: The fewest copies that any block will have on staying pods.
                        format: int32
                        maximum: 65535
                        minimum: 0
                        type: integer
                      met:
                        description: Whether the leaving pods will have been released.
                        type: boolean
                      seconds:
                        description: The time that there is.
                        format: double
                        type: number
                    type: object
                  earlyRelease:
                    description: Set if pods go before they are empty. The other times are then until every block has all its copies again.
                    properties:
                      actualSeconds:
                        description: The time that it took.
                        format: double
                        type: number
                      boundSeconds:
                        description: The least that equal pods with perfect placement would need.
                        format: double
                        type: number
                      copies:
                        description: The copies that each block has on staying pods by then.
                        format: int32
                        maximum: 65535
                        minimum: 0
                        type: integer
                      estimateSeconds:
                        description: The time until the release, as foreseen before any byte moved.
                        format: double
                        type: number
                    type: object
                  earlyReleaseDeclined:
                    description: True if reduceRedundancyTo is set but would gain nothing, so that pods go only when they are empty.
                    type: boolean
                  estimateHighSeconds:
                    description: The high end of the likely range.
                    format: double
                    type: number
                  estimateLowSeconds:
                    description: The low end of the likely range, going by earlier estimates.
                    format: double
                    type: number
                  estimateSeconds:
                    description: 'The duration foreseen before any byte moved: the plan at the pods'' measured rates.'
                    format: double
                    type: number
                  from:
                    description: Pods before.
                    format: int32
                    minimum: 0
                    type: integer
                  heldBackBy:
                    description: Set while it is on course to take a quarter longer than its estimate.
                    properties:
                      pod:
                        description: The ordinal of the pod at which it was found.
                        format: int32
                        minimum: 0
                        type: integer
                      resource:
                        description: |-
                          Network: the pod's link. Clients: their share of that link. Sources: the devices or bandwidth limit of the pods
                          that it reads from. Device: its own. Processor: its CPU limit, or its node's cores. Catalog: the commits.
                          SilentPod: it does not answer.
                        enum:
                        - Network
                        - Clients
                        - Sources
                        - Device
                        - Processor
                        - Catalog
                        - SilentPod
                        type: string
                    required:
                    - resource
                    - pod
                    type: object
                  overhead:
                    description: Set if processor time or the catalog's commits need more time than that, and so set the duration.
                    enum:
                    - Processor
                    - Catalog
                    - null
                    type: string
                  podSeconds:
                    description: 'The estimated cost: the seconds of all pods until it ends.'
                    format: double
                    type: number
                  secondsLeft:
                    description: The time left at the present speed, while it runs.
                    format: double
                    type: number
                  steps:
                    description: How many steps it takes.
                    format: int32
                    minimum: 0
                    type: integer
                  strategy:
                    description: The way that costs the fewest pod-seconds, of those that keep within maxStepDuration.
                    type: string
                  to:
                    description: Pods after.
                    format: int32
                    minimum: 0
                    type: integer
                  withinMaxStepDuration:
                    description: False if no way keeps within maxStepDuration.
                    type: boolean
                type: object
              message:
                description: A sentence on what is going on, and on what to do if anything.
                type: string
              moreBuckets:
                description: How many more buckets there are, if any.
                format: int64
                minimum: 0
                type: integer
              objects:
                description: How many objects there are. Over 20,000 it is estimated from a sample, and starts with a tilde.
                type: string
              observedGeneration:
                description: The generation of the spec that this status is about; -1 until the operator has seen it.
                format: int64
                type: integer
              phase:
                description: One word for what is going on.
                enum:
                - Starting
                - Ready
                - Growing
                - Shrinking
                - Repairing
                - Replacing
                - Balancing
                - Paused
                - Refused
                - Degraded
                - Stopping
                - Stopped
                type: string
              postgresSchema:
                description: 'With spec.catalog.postgres: the store''s schema in that database.'
                type: string
              progress:
                description: The share of the bytes that has moved.
                type: string
              readyReplicas:
                description: The storage pods that serve S3, leaving ones included.
                format: int32
                minimum: 0
                type: integer
              replicas:
                description: The storage pods, without those that are leaving, so that an autoscaler does not count them.
                format: int32
                minimum: 0
                type: integer
              rescale:
                description: The rescale under way, once it is planned.
                properties:
                  actualSeconds:
                    description: The time that it took, once it has ended. Waiting for new pods to start does not count.
                    format: double
                    type: number
                  alternatives:
                    description: The ways that were not chosen.
                    items:
                      description: A way to reach the wanted size.
                      properties:
                        estimateSeconds:
                          description: How long it would take in all.
                          format: double
                          type: number
                        longestStepSeconds:
                          description: How long its longest step would take.
                          format: double
                          type: number
                        podSeconds:
                          description: The seconds of all pods until it would end.
                          format: double
                          type: number
                        strategy:
                          description: Its name.
                          type: string
                        withinMaxStepDuration:
                          description: Whether each of its steps would keep within maxStepDuration.
                          type: boolean
                      type: object
                    type: array
                  bottleneck:
                    description: The link or device that needs the most time. It sets the duration, unless overhead is set.
                    enum:
                    - Nothing
                    - ReceiverNetwork
                    - ReceiverDevice
                    - SenderNetwork
                    - SenderDevice
                    - SharedDevices
                    - BandwidthLimit
                    type: string
                  boundSeconds:
                    description: The least that equal pods with perfect placement would need.
                    format: double
                    type: number
                  busiestPod:
                    description: The ordinal of the pod with the most to do.
                    format: int32
                    minimum: 0
                    type: integer
                  bytesLeft:
                    description: The bytes yet to move, while it runs. Blocks that were deleted since the plan was made count as neither.
                    format: int64
                    minimum: 0
                    type: integer
                  bytesMoved:
                    description: The bytes moved so far.
                    format: int64
                    minimum: 0
                    type: integer
                  bytesPlanned:
                    description: The bytes that the plan moves.
                    format: int64
                    minimum: 0
                    type: integer
                  deadline:
                    description: What is foreseen for rescale.deadline, if that is set.
                    properties:
                      bytesAtRisk:
                        description: The data that will have none, and is lost if the leaving pods end then.
                        format: int64
                        minimum: 0
                        type: integer
                      copies:
                        description: The fewest copies that any block will have on staying pods.
                        format: int32
                        maximum: 65535
                        minimum: 0
                        type: integer
                      met:
                        description: Whether the leaving pods will have been released.
                        type: boolean
                      seconds:
                        description: The time that there is.
                        format: double
                        type: number
                    type: object
                  earlyRelease:
                    description: Set if pods go before they are empty. The other times are then until every block has all its copies again.
                    properties:
                      actualSeconds:
                        description: The time that it took.
                        format: double
                        type: number
                      boundSeconds:
                        description: The least that equal pods with perfect placement would need.
                        format: double
                        type: number
                      copies:
                        description: The copies that each block has on staying pods by then.
                        format: int32
                        maximum: 65535
                        minimum: 0
                        type: integer
                      estimateSeconds:
                        description: The time until the release, as foreseen before any byte moved.
                        format: double
                        type: number
                    type: object
                  earlyReleaseDeclined:
                    description: True if reduceRedundancyTo is set but would gain nothing, so that pods go only when they are empty.
                    type: boolean
                  estimateHighSeconds:
                    description: The high end of the likely range.
                    format: double
                    type: number
                  estimateLowSeconds:
                    description: The low end of the likely range, going by earlier estimates.
                    format: double
                    type: number
                  estimateSeconds:
                    description: 'The duration foreseen before any byte moved: the plan at the pods'' measured rates.'
                    format: double
                    type: number
                  from:
                    description: Pods before.
                    format: int32
                    minimum: 0
                    type: integer
                  heldBackBy:
                    description: Set while it is on course to take a quarter longer than its estimate.
                    properties:
                      pod:
                        description: The ordinal of the pod at which it was found.
                        format: int32
                        minimum: 0
                        type: integer
                      resource:
                        description: |-
                          Network: the pod's link. Clients: their share of that link. Sources: the devices or bandwidth limit of the pods
                          that it reads from. Device: its own. Processor: its CPU limit, or its node's cores. Catalog: the commits.
                          SilentPod: it does not answer.
                        enum:
                        - Network
                        - Clients
                        - Sources
                        - Device
                        - Processor
                        - Catalog
                        - SilentPod
                        type: string
                    required:
                    - resource
                    - pod
                    type: object
                  overhead:
                    description: Set if processor time or the catalog's commits need more time than that, and so set the duration.
                    enum:
                    - Processor
                    - Catalog
                    - null
                    type: string
                  podSeconds:
                    description: 'The estimated cost: the seconds of all pods until it ends.'
                    format: double
                    type: number
                  secondsLeft:
                    description: The time left at the present speed, while it runs.
                    format: double
                    type: number
                  steps:
                    description: How many steps it takes.
                    format: int32
                    minimum: 0
                    type: integer
                  strategy:
                    description: The way that costs the fewest pod-seconds, of those that keep within maxStepDuration.
                    type: string
                  to:
                    description: Pods after.
                    format: int32
                    minimum: 0
                    type: integer
                  withinMaxStepDuration:
                    description: False if no way keeps within maxStepDuration.
                    type: boolean
                type: object
              roll:
                description: The pods that are being replaced or restarted in turn, for drains or for a change of the spec.
                properties:
                  bytesMoved:
                    description: The bytes moved so far.
                    format: int64
                    minimum: 0
                    type: integer
                  bytesPlanned:
                    description: The bytes that it is foreseen to move.
                    format: int64
                    minimum: 0
                    type: integer
                  estimateSeconds:
                    description: The foreseen duration of all of it, with the time that pods take to start.
                    format: double
                    type: number
                  pods:
                    description: How many pods it takes out in all. That grows if more nodes are drained meanwhile.
                    format: int32
                    minimum: 0
                    type: integer
                  podsDone:
                    description: How many of them have been taken out.
                    format: int32
                    minimum: 0
                    type: integer
                type: object
              selector:
                description: The label selector of the storage pods.
                type: string
              timeLeft:
                description: The time until the rescale ends.
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: the name must be at most 47 lower-case letters, digits and inner dashes, and start with a letter
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,45}[a-z0-9])?$')
        - message: spec.catalog.postgres cannot be removed once the catalog is there, since none moves back to etcd; create another store and copy the data to it
          rule: self.?spec.?catalog.?postgres.hasValue() || !oldSelf.?spec.?catalog.?postgres.hasValue() || oldSelf.?status.?conditions.hasValue() && oldSelf.status.conditions.exists(c, c.type == 'CatalogMoving')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
