package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/tenantmig/tenantmig"
)

func (c *call) reportPaused(paused bool, did string) error {
	result := struct {
		Paused  bool     `json:"paused"`
		Tenants []string `json:"tenants,omitempty"`
	}{paused, c.args}
	return c.report(result, func() {
		if len(c.args) == 0 {
			c.printf("%s migration of the whole fleet.\n", did)
		} else {
			c.printf("%s migration of %s.\n", did, names(c.args, len(c.args)))
		}
	})
}

func (a *app) pause() *cobra.Command {
	return a.verb("pause [ID...]", "Stop all migration, on requests too", "pause\npause acme", cobra.ArbitraryArgs, func(c *call) error {
		return c.with(registryOnly, func(m *tenantmig.Migrator) error {
			if err := m.Fleet().Pause(c.ctx, c.args...); err != nil {
				return err
			}
			return c.reportPaused(true, "Paused")
		})
	})
}

func (a *app) resume() *cobra.Command {
	return a.verb("resume [ID...]", "Lift a pause or a halt\n\nWithout an ID it lifts the breaker's halt and every pause, those of single tenants too.",
		"resume\nresume acme", cobra.ArbitraryArgs, func(c *call) error {
			return c.with(registryOnly, func(m *tenantmig.Migrator) error {
				if err := m.Fleet().Resume(c.ctx, c.args...); err != nil {
					return err
				}
				return c.reportPaused(false, "Resumed")
			})
		})
}

func (a *app) retry() *cobra.Command {
	var at int
	cmd := a.verb("retry [ID...]", "Let failed tenants be tried again\n\nTheir next request, the orchestrator or `up` then migrates them.",
		"retry\nretry acme\nretry acme --at 3", cobra.ArbitraryArgs, func(c *call) error {
			need, resuming := registryOnly, c.cmd.Flags().Changed("at")
			if resuming && len(c.args) != 1 {
				return usagef("--at takes exactly one tenant")
			} else if resuming {
				need = files
			}
			return c.with(need, func(m *tenantmig.Migrator) (err error) {
				retried := c.args
				if resuming {
					err = m.Fleet().RetryAt(c.ctx, c.args[0], at)
				} else {
					retried, err = m.Fleet().Retry(c.ctx, c.args...)
				}
				if err != nil {
					return err
				}
				return c.report(map[string][]string{"retried": append([]string{}, retried...)}, func() {
					if len(retried) == 0 {
						c.printf("No failed tenant to retry.\n")
					} else {
						c.printf("To be tried again, on a request, by the orchestrator or by `tenantmig up`: %s\n", names(retried, len(retried)))
					}
				})
			})
		})
	cmd.Flags().IntVar(&at, "at", 0, "go on with a half-applied NO TRANSACTION file at this `statement`")
	return cmd
}

func (a *app) repair() *cobra.Command {
	return a.verb("repair", "Accept edited files, and mend the registry from the tenants' histories", "repair", cobra.NoArgs, func(c *call) error {
		return c.with(filesIfAny, func(m *tenantmig.Migrator) error {
			repairs, err := m.Fleet().Repair(c.ctx)
			if err != nil {
				return err
			}
			if len(repairs.Problems) > 0 {
				err = errors.New("could not mend " + count(len(repairs.Problems), "tenant"))
			}
			return errors.Join(err, c.report(repairs, func() {
				for _, file := range repairs.Accepted {
					c.printf("Accepted the edited %s\n", file)
				}
				for _, id := range repairs.Mended {
					c.printf("Mended %s from its history\n", names([]string{id}, 1))
				}
				c.printSkipped("Could not mend", repairs.Problems)
				c.printf("%s accepted, %s mended.\n", count(len(repairs.Accepted), "file"), count(len(repairs.Mended), "tenant"))
			}))
		})
	})
}

func (a *app) policy() *cobra.Command {
	var next tenantmig.Policy
	cmd := a.verb("policy", "Show or set the soak time and the circuit breaker, for every instance",
		"policy\npolicy --soak 10m\npolicy --min-failures 5 --failure-rate 0.05", cobra.NoArgs, func(c *call) error {
			return c.with(registryOnly, func(m *tenantmig.Migrator) error {
				status, err := m.Fleet().Status(c.ctx)
				p, changed := status.Policy, c.cmd.Flags().Changed
				if changed("soak") {
					p.Soak = next.Soak
				}
				if changed("min-failures") {
					p.MinFailures = next.MinFailures
				}
				if changed("failure-rate") {
					p.FailureRate = next.FailureRate
				}
				if err == nil && p != status.Policy {
					err = m.Fleet().SetPolicy(c.ctx, p)
				}
				if err != nil {
					return err
				}
				return c.report(p, func() {
					c.printf("Waves soak for %s. A rollout halts at %s that are over %.4g%% of the tenants tried, or at a canary's.\n",
						p.Soak, count(p.MinFailures, "failure"), 100*p.FailureRate)
				})
			})
		})
	cmd.Flags().DurationVar(&next.Soak, "soak", 0, "the wait between waves")
	cmd.Flags().IntVar(&next.MinFailures, "min-failures", 0, "the least `number` of failures that halts a rollout")
	cmd.Flags().Float64Var(&next.FailureRate, "failure-rate", 0, "the `share` of the tenants tried that they must exceed")
	return cmd
}
